"""Any optax optimiser, on mini-batches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psa_jax.errors import ModelError
from psa_jax.learn.arguments import whole_number
from psa_jax.learn.calibration.grouping import Chunk
from psa_jax.learn.calibration.lbfgs import Iterate
from psa_jax.learn.calibration.likelihood import Likelihood
from psa_jax.learn.calibration.objective import Objective
from psa_jax.learn.calibration.penalty import Face, Penalty
from psa_jax.learn.calibration.terms import Point, moments


class Minibatches:
    """An epoch at a time.

    The whole gradient chooses the face for each epoch, and a weight that reaches its edge stays
    there until the next. So the noise of the batches cannot lift a weight off zero.

    Attributes:
        state: The optimiser's, the number of epochs, and the best point with its value.
    """

    def __init__(
        self, likelihood: Likelihood, penalty: Penalty, optimizer: Any, size: int, seed: int
    ) -> None:
        import optax

        whole_number("seed", seed, 0)
        self._likelihood, self._penalty, self._size, self._seed = likelihood, penalty, size, seed
        self._optimizer, self._update = (
            optax.with_extra_args_support(optimizer),
            jax.jit(self._move),
        )
        self.steps = -(-likelihood.rows // (size * likelihood.objective.hosts.size))
        self.state: Any = None

    def restart(self, here: Iterate) -> None:
        """Forget all earlier steps."""
        self.state = self._optimizer.init(jnp.asarray(here.point)), 0, here.point, here.value

    def step(self, here: Iterate) -> Iterate:
        """The point after one more epoch."""
        objective, (state, epoch, *best) = self._likelihood.objective, self.state
        point, face, batches = here.point, here.face, self._batches(int(epoch))
        for _ in range(self.steps):
            if self.steps == 1:
                batch, sums = objective, (here.loss, here.gradient)
            else:
                sums = (batch := next(batches)).value_and_gradient(point)
            rows = list(batch.chunks), batch.shared
            moved, state = self._update(point, state, *sums, rows, face)
            before, point = point, np.asarray(moved, np.float64)
            arrived = (point != before) & ((point == face.low) | (point == face.high))
            low, high = np.where(arrived, point, [face.low, face.high])
            face = face._replace(low=low, high=high)
        here = Iterate.at(objective, self._penalty, point)
        if not np.isfinite(here.value):
            raise ModelError("The optimizer diverged: the loss is not finite. Lower its step size.")
        self.state = state, epoch + 1, *((point, here.value) if here.value <= best[1] else best)
        return here

    def best(self, here: Iterate) -> Iterate:
        """The best point at the end of any epoch."""
        point, value = self.state[2:]
        objective = self._likelihood.objective
        return here if here.value <= value else Iterate.at(objective, self._penalty, point)

    def _move(
        self, point: Array, state: Any, loss: Array, slope: Array, rows: Any, face: Face
    ) -> Any:
        def added(x: Array) -> Array:
            away = x - self._penalty.centre
            return (face.tilt * away + self._penalty.l2 * away**2 / 2).sum()

        gradient = jnp.where(face.free, slope + jax.grad(added)(point), 0)
        change, state = self._optimizer.update(
            gradient,
            state,
            point,
            value=loss + added(point),
            grad=gradient,
            value_fn=lambda x: self._traced_loss(rows[0], rows[1], x) + added(x),
        )
        return jnp.clip(point + change, face.low, face.high), state

    def _batches(self, epoch: int) -> Iterator[Objective]:
        """Rows of one chunk at a time, drawn in proportion to their weights, so without bias."""
        objective, chunks = self._likelihood.objective, self._likelihood.chunks
        random = np.random.default_rng([self._seed, epoch, objective.hosts.number])
        ends = np.cumsum(chunks.weights)
        while not len(ends):  # a host without rows still takes part in the sums
            yield objective
        while True:
            chunk = chunks[ends.searchsorted(random.uniform(0, ends[-1]))]
            within = np.asarray(chunk.weight).cumsum()
            rows = within.searchsorted(random.uniform(0, within[-1], self._size))
            batch = chunk.take(rows, np.full(self._size, ends[-1] / self._size))
            yield objective._replace(chunks=[batch])

    def _traced_loss(self, chunks: list[Chunk], shared: Any, point: Point) -> Array:
        """The loss as a differentiable function, for an optimiser that has its own line search."""
        if self._likelihood.objective.hosts.size > 1:
            raise ModelError("An optimizer with a line search runs on one host. Leave it out.")
        loss = jnp.zeros((), point.dtype)
        for total, part, weight in chunks:
            rows = moments(shared if total is None else total, point)[0]
            loss += (weight * (rows if part is None else rows - moments(part, point)[0])).sum()
        return loss / self._likelihood.objective.weight
