"""The iterations of a fit, with either method: their count, their display and their checkpoints."""

from __future__ import annotations

from typing import Any, Protocol

from psa_jax.errors import warn
from psa_jax.learn.calibration.checkpoints import Checkpoints, Saved, flattened, unflattened
from psa_jax.learn.calibration.lbfgs import Iterate
from psa_jax.learn.calibration.objective import Objective
from psa_jax.learn.calibration.penalty import Penalty
from psa_jax.progress import Listener


class Method(Protocol):
    """`state` is all that a method remembers: arrays whose shapes do not change."""

    state: Any

    def restart(self, here: Iterate) -> None:
        """Forget all earlier steps."""

    def step(self, here: Iterate) -> Iterate | None:
        """The next point, or None if no step helps."""

    def best(self, here: Iterate) -> Iterate:
        """The point to end at if the tolerance is not met."""


class Descent:
    """Where a fit stands, and after how many iterations."""

    def __init__(
        self, method: Method, here: Iterate, say: Listener, checkpoints: Checkpoints | None
    ) -> None:
        self._method, self._say, self._checkpoints = method, say, checkpoints
        self.here, self.iterations = here, 0
        method.restart(here)

    def resume(self, objective: Objective, penalty: Penalty, settings: tuple[int, ...]) -> None:
        """Go to the last checkpoint, if there is one.

        A job is known by its options and by the loss and gradient at its start, which tell rules
        and rows apart however the rows are split among hosts.
        """
        if self._checkpoints is None:
            return
        first, weight = self.here, objective.weight
        start = settings, weight, first.loss, first.point, first.gradient
        job = flattened((start, penalty.l1 * weight, penalty.l2 * weight, penalty[2:]))
        if (saved := self._checkpoints.resume(job)) is None:
            return
        self.here, self.iterations = Iterate.at(objective, penalty, saved.point), saved.iterations
        self._method.restart(self.here)
        if len(saved.state) == len(flattened(self._method.state)):
            self._method.state = unflattened(saved.state, self._method.state)
        else:
            warn("The checkpoint's optimiser is another one. Only its weights are taken over.")
        self._say(f"resumed at iteration {self.iterations}", None)

    def run(self, tolerance: float, limit: int) -> None:
        """Step until the gradient is within the tolerance, no step helps, or the steps run out."""
        while self.here.face.steepness > tolerance:
            if self.iterations >= limit or (found := self._method.step(self.here)) is None:
                self.here = self._method.best(self.here)
                return
            self._arrive(found)

    def jump(self, there: Iterate) -> None:
        """Start afresh from another point."""
        self._method.restart(there)
        self._arrive(there)

    def _arrive(self, here: Iterate) -> None:
        self.here, self.iterations = here, self.iterations + 1
        if self._checkpoints is not None:
            self._checkpoints.save(
                Saved(self.iterations, here.point, flattened(self._method.state))
            )
        state = f"loss {here.value:.6f}, gradient {here.face.steepness:.1e}"
        self._say(f"iteration {self.iterations}, {state}", None)
