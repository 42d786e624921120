"""Rows of results as CSV and as a table in the terminal."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchdfe.atomic import atomic_path
from torchdfe.errors import printable

VERSION = 1


def write_csv(path: Path, rows: Sequence[Any], fields: Sequence[str] | None = None) -> None:
    """Write named tuples, with the format's version as the last column."""
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*(fields or rows[0]._fields), "format_version"])
        writer.writerows([*map(_inert, row), VERSION] for row in rows)


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def table_text(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    print_table(title, header, rows, file := io.StringIO())
    return file.getvalue().strip("\n")


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], file: TextIO | None = None
) -> None:
    """Print text as it is, and never cut a number short to fit the terminal."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(file=file, width=1000, highlight=False, force_jupyter=False)
    console.print(Text("\n" + printable(title), style="bold"))
    console.print(table)
