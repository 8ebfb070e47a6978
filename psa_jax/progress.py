"""How long work tells whoever is listening how far it has come, and a bar that shows it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# What is being done, and the share of it that is done, if that is known.
Listener = Callable[[str, float | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Pass the reports made inside the block to a function."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(task: str, done: float | None = None) -> None:
    """Tell the listener, if there is one."""
    if (listener := _listener.get()) is not None:
        listener(task, done)


@contextmanager
def progress_bar(doing: str, *, hidden: bool = False) -> Iterator[Listener]:
    """A listener that draws on standard error, in a terminal only. The bar is erased at the end."""
    if hidden or sys.stderr is None or not sys.stderr.isatty():
        yield lambda task, share: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        *columns,
        console=Console(stderr=True, force_jupyter=False),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        line = bar.add_task(doing, total=None)

        def advance(task: str, share: float | None) -> None:
            bar.tasks[0].total = None if share is None else 1  # `update` cannot take a total back
            bar.update(line, description=task, completed=0.999 * (share or 0))

        yield advance
