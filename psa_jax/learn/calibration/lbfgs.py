"""Full-batch L-BFGS, with exact zeros under L1 and sign limits.

optax gives the direction. It works on one face of the penalty at a time, in coordinates that the
scores' outer product whitens. The line search runs on the host, so that a loss is any pass over
chunks. Without a penalty every step lies in the span of the scores, so a combination of weights
that the rows cannot see stays where it was.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from psa_jax.learn.calibration.objective import Matrix, Objective
from psa_jax.learn.calibration.parameters import Vector
from psa_jax.learn.calibration.penalty import Face, Penalty
from psa_jax.learn.precision import above_rounding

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


class _State(NamedTuple):
    """The metric, its age in steps, and the recent steps on the face where `free` can move."""

    metric: Matrix
    taken_at: float
    age: int
    free: Bool[np.ndarray, " parameters"]
    memory: Any
    remembers: bool


class Lbfgs:
    """One step at a time."""

    def __init__(self, objective: Objective, penalty: Penalty) -> None:
        self._objective, self._penalty = objective, penalty

    def restart(self, here: Iterate) -> None:
        """Forget all earlier steps."""
        size = len(here.point) if len(here.point) <= _MOST_WHITENED else 0
        memory = _transformation()[0](np.zeros(len(here.point)))
        self.state = _State(np.zeros((size, size)), np.inf, 0, here.face.free, memory, False)

    def step(self, here: Iterate) -> Iterate | None:
        """The next point, or None if not even a fresh start helps."""
        state, face = self.state, here.face
        if state.age >= _STALE_STEPS or face.steepness * _STALE_RATIO < state.taken_at:
            if state.metric.size:
                # The damping bounds the step where the loss flattens out, as it does on separation.
                damping = self._penalty.l2 + above_rounding(
                    max(face.steepness / _STALE_RATIO, 1e-12)
                )
                metric = self._objective.metric(here.point) + np.diag(damping)
                state = state._replace(metric=metric, remembers=False)
            state = state._replace(taken_at=face.steepness, age=0)

        free = face.free
        while True:
            if fresh := not (state.remembers and np.array_equal(state.free, free)):
                memory = _transformation()[0](np.zeros(len(free)))
                state = state._replace(free=free, memory=memory, remembers=True)
            direction, state = _direction(state, here)
            blocked = free & (here.point == np.where(direction < 0, face.low, face.high))
            blocked &= direction != 0
            if not blocked.any():
                break
            free = free & ~blocked

        found = _line_search(self._objective, self._penalty, here, direction)
        if found is None:
            self.state = state._replace(age=_STALE_STEPS, remembers=False)
            return None if fresh and not state.age else here
        self.state = state._replace(age=state.age + 1)
        return found

    def best(self, here: Iterate) -> Iterate:
        """Every step goes down."""
        return here


def _direction(state: _State, here: Iterate) -> tuple[Vector, _State]:
    """The next direction, and a memory that also has the step that led here."""
    from scipy.linalg import solve_triangular

    free = state.free
    root = np.linalg.cholesky(state.metric[np.ix_(free, free)]) if state.metric.size else None
    point, gradient = np.where(free, [here.point, here.face.gradient], 0)
    if root is not None:
        point[free] = root.T @ point[free]
        gradient[free] = solve_triangular(root, gradient[free], lower=True)
    uphill, memory = _transformation()[1](gradient, state.memory, point)
    direction = -np.array(uphill, np.float64)
    if root is not None:
        direction[free] = solve_triangular(root.T, direction[free], check_finite=False)
    return direction, state._replace(memory=memory)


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
    bend, rounding = reach.min(), above_rounding(1e-12) * max(1, abs(here.value))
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
