"""The progress bar, which shows only in a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from torchdfe.processes import is_first_process


@contextmanager
def progress_bar(start: str) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the share done, and optionally a few words."""
    console = Console(stderr=True)
    columns = BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    hidden = not (console.is_terminal and is_first_process())
    with Progress(
        *columns, console=console, transient=True, disable=hidden, refresh_per_second=4
    ) as bar:
        task = bar.add_task(start, total=1)
        yield lambda share, words=start: bar.update(task, completed=share, description=words)
