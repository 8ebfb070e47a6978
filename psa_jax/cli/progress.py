"""Signs of life on standard error, in a terminal only, which are gone before the results come."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator

from psa_jax.progress import Listener


@contextlib.contextmanager
def progress(doing: str, *, hidden: bool = False) -> Iterator[Listener]:
    """Show a bar, and give a function of what is being done and, if it is known, how much of it."""
    if hidden or sys.stderr is None or not sys.stderr.isatty():
        yield lambda task, share: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        line = bar.add_task(doing, total=None)

        def advance(task: str, share: float | None) -> None:
            bar.update(line, description=task, total=None if share is None else 1, completed=share)

        yield advance
