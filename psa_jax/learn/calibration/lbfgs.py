"""Full-batch L-BFGS, with exact zeros under L1 and sign limits.

optax gives the direction. It works on one face of the penalty at a time, in coordinates that the
scores' outer product whitens. The line search runs on the host, so that a loss is any pass over
chunks. Without a penalty every step lies in the span of the scores, so a combination of weights
that the rows cannot see stays where it was.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from psa_jax.learn.calibration.objective import Matrix, Objective
from psa_jax.learn.calibration.parameters import Vector
from psa_jax.learn.calibration.penalty import Face, Penalty

_MEMORY = 20
# The metric is taken again after so many steps, or when the gradient has shrunk so many times.
_STALE_STEPS, _STALE_RATIO = 40, 10
# Past this many parameters, factoring the metric would cost more than it saves.
_MOST_WHITENED = 1500
_LONGEST_FIRST_TRY = 4.0
_TRIES = 60


class Iterate(NamedTuple):
    """A point with its unpenalised loss and gradient, its penalised value and its face."""

    point: Vector
    loss: float
    gradient: Vector
    value: float
    face: Face

    @classmethod
    def at(cls, objective: Objective, penalty: Penalty, point: Vector) -> Iterate:
        """One pass over the rows."""
        loss, gradient = objective.value_and_gradient(point)
        return cls(
            point, loss, gradient, loss + penalty.value(point), penalty.face(point, gradient)
        )


Watcher = Callable[[Iterate], None]


def minimise(
    objective: Objective,
    penalty: Penalty,
    here: Iterate,
    tolerance: float,
    steps: int,
    watch: Watcher,
) -> Iterate:
    """Descend until the gradient is within the tolerance, no step helps, or the steps run out."""
    memory: _Memory | None = None
    metric, taken_at, age = None, np.inf, 0
    for _ in range(steps):
        face = here.face
        if face.steepness <= tolerance:
            break
        if age >= _STALE_STEPS or face.steepness * _STALE_RATIO < taken_at:
            if len(here.point) <= _MOST_WHITENED:
                # The damping bounds the step where the loss flattens out, as it does on separation.
                damping = penalty.l2 + max(face.steepness / _STALE_RATIO, 1e-12)
                metric, memory = objective.metric(here.point) + np.diag(damping), None
            taken_at, age = face.steepness, 0

        free = face.free
        while True:
            fresh = memory is None or not np.array_equal(memory.free, free)
            if memory is None or fresh:
                memory = _Memory(metric, free)
            direction = memory.direction(here)
            blocked = free & (here.point == np.where(direction < 0, face.low, face.high))
            blocked &= direction != 0
            if not blocked.any():
                break
            free = free & ~blocked

        found = _line_search(objective, penalty, here, direction)
        if found is None:
            if fresh and not age:
                break
            memory, age = None, _STALE_STEPS
        else:
            here, age = found, age + 1
        watch(here)
    return here


class _Memory:
    """The recent steps on one face, in whitened coordinates."""

    def __init__(self, metric: Matrix | None, free: Bool[np.ndarray, " parameters"]) -> None:
        self.free = free
        self._root = None if metric is None else np.linalg.cholesky(metric[np.ix_(free, free)])
        start, self._update = _transformation()
        self._state = start(np.zeros(len(free)))

    def direction(self, here: Iterate) -> Vector:
        """The next direction, which also records the step that led here."""
        from scipy.linalg import solve_triangular

        free, root = self.free, self._root
        point, gradient = np.where(free, [here.point, here.face.gradient], 0)
        if root is not None:
            point[free] = root.T @ point[free]
            gradient[free] = solve_triangular(root, gradient[free], lower=True)
        uphill, self._state = self._update(gradient, self._state, point)
        direction = -np.array(uphill)
        if root is not None:
            direction[free] = solve_triangular(root.T, direction[free], check_finite=False)
        return direction


@cache
def _transformation() -> tuple[Any, Any]:
    import optax

    start, update = optax.scale_by_lbfgs(_MEMORY)
    return jax.jit(start), jax.jit(update)


def _line_search(
    objective: Objective, penalty: Penalty, here: Iterate, direction: Vector
) -> Iterate | None:
    """A point on the path, bent to stay on the face, that meets Wolfe's conditions if one can."""
    face = here.face
    if not face.gradient @ direction < 0:
        return None
    edge = np.where(direction < 0, face.low, face.high)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reach = np.where(direction == 0, np.inf, (edge - here.point) / direction)
    bend, rounding = reach.min(), 1e-12 * max(1, abs(here.value))
    length = min(1, _LONGEST_FIRST_TRY / np.abs(direction).max())
    short, long, best = 0.0, np.inf, None
    for _ in range(_TRIES):
        point = np.where(length >= reach, edge, here.point + length * direction)
        there = Iterate.at(objective, penalty, np.clip(point, face.low, face.high))
        step = there.point - here.point
        before = face.gradient @ step
        after = (there.gradient + penalty.l2 * (there.point - penalty.centre) + face.tilt) @ step
        # Near the optimum the fall is lost in rounding, and the slope has to vouch for it.
        falls = there.value <= here.value + 1e-4 * before
        falls |= there.value <= here.value + rounding and after <= -0.8 * before
        if not (falls and before < 0):
            long = length
        elif after >= 0.9 * before or length >= bend:
            return there
        else:
            short, best = length, there
        length = 4 * length if long == np.inf else (short + long) / 2
        if length < bend < long < np.inf:
            length = bend
    return best
