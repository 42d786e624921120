"""The progress bar of a terminal or a notebook. A log gets a line now and then."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchdfe.errors import printable
from torchdfe.processes import is_first_process

_LOG_SECONDS = 60


@contextmanager
def progress_bar(start: str, hidden: bool = False) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the share done, and optionally a few words."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if hidden or not is_first_process():
        yield lambda *_: None
    elif not (console.is_terminal or console.is_jupyter):
        yield _log_lines()
    elif console.is_jupyter:
        with _line(start) as show:
            yield show
    else:
        columns = BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
            task = bar.add_task(start, total=1)
            yield lambda share, words=start: bar.update(
                task, completed=share, description=printable(words)
            )


def _log_lines() -> Callable[..., None]:
    due = time.monotonic() + _LOG_SECONDS

    def show(share: float, words: str = "") -> None:
        nonlocal due
        if words and (now := time.monotonic()) >= due:
            logging.getLogger("torchdfe").info("%3.0f %%  %s", 100 * share, words)
            due = now + _LOG_SECONDS

    return show


@contextmanager
def _line(start: str) -> Iterator[Callable[..., None]]:
    """A line that overwrites itself. Rich's bar would need ipywidgets in a notebook."""
    begun, due, width = time.monotonic(), 0.0, 0

    def show(share: float, words: str = start) -> None:
        nonlocal due, width
        if (now := time.monotonic()) >= due or share == 1:
            bar = ("█" * round(24 * share)).ljust(24, "░")
            line = f"{bar} {share:4.0%} {now - begun:.0f} s  {printable(words)}"
            print("\r" + line.ljust(width), end="", flush=True)
            due, width = now + 0.25, len(line)

    show(0)
    try:
        yield show
        show(1, "done")
    finally:
        print()
