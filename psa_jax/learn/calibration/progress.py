"""The count of iterations, shown on standard error while a fit runs."""

from __future__ import annotations

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from psa_jax.learn.calibration.lbfgs import Iterate


class Monitor(Progress):
    """A line that is erased at the end. With `shown` None it shows only in a terminal."""

    def __init__(self, shown: bool | None) -> None:
        console = Console(stderr=True, force_jupyter=False)
        super().__init__(
            SpinnerColumn(),
            TextColumn("Calibrating: {task.description}", markup=False),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
            disable=shown is False or not console.is_terminal,
        )
        self.iterations = 0
        self._logged = bool(shown) and not console.is_terminal
        self._line = self.add_task("reading the table")

    def say(self, text: str) -> None:
        """Show what is being done."""
        self.update(self._line, description=text)
        if self._logged:
            self.console.out(f"Calibrating: {text}", highlight=False)

    def step(self, here: Iterate) -> None:
        """Count and show one iteration."""
        self.iterations += 1
        gradient = here.face.steepness
        self.say(f"iteration {self.iterations}, loss {here.value:.6f}, gradient {gradient:.1e}")
