"""Any optax optimiser, on mini-batches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psa_jax.errors import ModelError
from psa_jax.learn.calibration.lbfgs import Iterate, Watcher
from psa_jax.learn.calibration.likelihood import Likelihood
from psa_jax.learn.calibration.objective import Objective
from psa_jax.learn.calibration.penalty import Face, Penalty
from psa_jax.learn.calibration.terms import Point, moments


def descend(
    likelihood: Likelihood,
    penalty: Penalty,
    here: Iterate,
    tolerance: float,
    epochs: int,
    watch: Watcher,
    optimizer: Any,
    batch_size: int,
    seed: int,
) -> Iterate:
    """The best point at the end of any epoch.

    The whole gradient chooses the face for each epoch, and a weight that reaches its edge stays
    there until the next. So the noise of the batches cannot lift a weight off zero.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def update(point: Array, state: Any, loss: Array, slope: Array, batch: Any, face: Face) -> Any:
        def added(x: Array) -> Array:
            away = x - penalty.centre
            return (face.tilt * away + penalty.l2 * away**2 / 2).sum()

        gradient = jnp.where(face.free, slope + jax.grad(added)(point), 0)
        change, state = optimizer.update(
            gradient,
            state,
            point,
            value=loss + added(point),
            grad=gradient,
            value_fn=lambda x: _traced_loss(batch, x) + added(x),
        )
        return jnp.clip(point + change, face.low, face.high), state

    batches, objective = _batches(likelihood, batch_size, seed), likelihood.objective
    steps = -(-likelihood.rows // batch_size)
    best, state = here, optimizer.init(jnp.asarray(here.point))
    for _ in range(epochs):
        if here.face.steepness <= tolerance:
            return here
        point, face = here.point, here.face
        for _ in range(steps):
            batch = objective if steps == 1 else next(batches)
            sums = (here.loss, here.gradient) if steps == 1 else batch.value_and_gradient(point)
            moved, state = update(point, state, *sums, batch, face)
            before, point = point, np.asarray(moved)
            arrived = (point != before) & ((point == face.low) | (point == face.high))
            low, high = np.where(arrived, point, [face.low, face.high])
            face = face._replace(low=low, high=high)
        here = Iterate.at(objective, penalty, point)
        if not np.isfinite(here.value):
            raise ModelError("The optimizer diverged: the loss is not finite. Lower its step size.")
        best = here if here.value <= best.value else best
        watch(here)
    return best


def _batches(likelihood: Likelihood, size: int, seed: int) -> Iterator[Objective]:
    """Rows of one group at a time, drawn in proportion to their weights: gradients are unbiased."""
    random = np.random.default_rng(seed)
    ends = [group.weight.cumsum() for group in likelihood.groups]
    totals = np.array([end[-1] for end in ends])
    while True:
        chosen = random.choice(len(ends), p=totals / totals.sum())
        rows = ends[chosen].searchsorted(random.uniform(0, totals[chosen], size))
        chunk = likelihood.groups[chosen].take(rows, np.ones(size))
        yield Objective([chunk], likelihood.objective.shared, float(size))


def _traced_loss(batch: Objective, point: Point) -> Array:
    """The loss as a differentiable function, for an optimiser that has its own line search."""
    loss = jnp.zeros((), point.dtype)
    for total, part, weight in batch.chunks:
        rows = moments(batch.shared if total is None else total, point)[0]
        loss += (weight * (rows if part is None else rows - moments(part, point)[0])).sum()
    return loss / batch.weight
