"""What a fit is doing, shown on standard error."""

from __future__ import annotations

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn


class Monitor(Progress):
    """A line that is erased at the end. With `shown` None it shows only in a terminal."""

    def __init__(self, shown: bool | None) -> None:
        console = Console(stderr=True, force_jupyter=False)
        super().__init__(
            SpinnerColumn(),
            TextColumn("Calibrating: {task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
            disable=shown is False or not console.is_terminal,
        )
        self._logged = bool(shown) and not console.is_terminal
        self._line = self.add_task("reading the table", total=None)

    def say(self, text: str, share: float | None = None) -> None:
        """Show what is being done, and how much of it if that is known."""
        self.tasks[0].total = None if share is None else 1  # `update` cannot take a total back
        self.update(self._line, description=text, completed=0.999 * (share or 0))
        if self._logged:
            self.console.out(f"Calibrating: {text}", highlight=False)

    def read(self, rows: int, share: float | None) -> None:
        """Show how much of the table has been read."""
        self.say(f"{rows:,} rows read", share)
