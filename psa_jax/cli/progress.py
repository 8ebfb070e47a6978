"""Signs of life on standard error, in a terminal only, which are gone before the results come."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

Advance = Callable[[int, float | None], None]


@contextlib.contextmanager
def progress(doing: str, *, hidden: bool = False) -> Iterator[Advance]:
    """Show a bar, and give a function of the rows done and, if it is known, their share of all."""
    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.fields[rows]}")
    with Progress(
        TextColumn(doing),
        *columns,
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=hidden or sys.stderr is None or not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task(doing, total=None, rows="")

        def advance(rows: int, share: float | None) -> None:
            total = None if share is None else 1
            bar.update(task, total=total, completed=share, rows=f"{rows:,} rows")

        yield advance
