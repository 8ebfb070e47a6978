"""The mean negative log-likelihood and its derivatives, as sums over chunks of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from psa_jax.engine.hosts import Hosts
from psa_jax.learn.calibration.grouping import Chunk
from psa_jax.learn.calibration.parameters import Vector
from psa_jax.learn.calibration.terms import Moments, Planned, Point, Weight, covariance, moments
from psa_jax.learn.precision import above_rounding

Matrix = Float[np.ndarray, "parameters parameters"]
# Rounding leaves scores of about 1e-16 where they should be zero.
_NO_SCORE = 1e-13


class Objective(NamedTuple):
    """Every method makes one pass over `chunks`, and keeps nothing of a chunk but sums.

    Attributes:
        shared: The total of the chunks that have none: the whole model, in the joint likelihood.
        weight: The sample weight of the rows of all `hosts`, by which the sums are divided.
    """

    chunks: Iterable[Chunk]
    shared: Planned | None
    weight: float
    hosts: Hosts

    def value_and_gradient(self, point: Vector) -> tuple[float, Vector]:
        """The loss and its gradient."""
        sums = self._summed(_gradient, point, (1 + len(point),)) / self.weight
        return float(sums[0]), sums[1:]

    def metric(self, point: Vector) -> Matrix:
        """The mean outer product of the scores: like the Hessian, at the price of a gradient."""
        return self._summed(_outer, point, (len(point), len(point))) / self.weight

    def covariances(self, point: Vector) -> tuple[Matrix, Matrix]:
        """The covariance of f given the inputs, and given the whole row.

        The Hessian is the first minus the second.
        """
        sums = np.zeros((2, len(point), len(point)))
        for chunk in self.chunks if len(point) else ():
            for matrix, term in zip(sums, (chunk.total, chunk.part), strict=True):
                if term is not None:
                    matrix += np.asarray(covariance(term, point, chunk.weight))
        total, part = self.hosts.total(sums) / self.weight
        if self.shared is not None and len(point):
            total += np.asarray(covariance(self.shared, point, np.ones(1)))
        return total, part

    def unseen(self, start: Vector) -> Bool[np.ndarray, " parameters"]:
        """The parameters on which the likelihood of no row depends.

        A score is analytic, so if it is zero at a random point it is zero everywhere. Two points
        are tried, since large weights and small ones can each hide a score in rounding.
        """
        noise = np.random.default_rng(0).uniform(-0.5, 0.5, len(start))
        unseen = np.ones(len(start), bool)
        for point in (noise, start + 4 * noise):
            if unseen.any():
                unseen &= self._summed(_seen, point, start.shape) == 0
        return unseen

    def _summed(self, reduce: Callable[..., Any], point: Vector, shape: tuple[int, ...]) -> Any:
        total, running = np.zeros(shape), np.zeros(shape)
        shared = None if self.shared is None else moments(self.shared, point)
        for chunk in self.chunks:
            # The device works on one chunk while the host reads the next.
            done, running = running, reduce(_terms(chunk, shared, point), chunk.weight)
            total += np.asarray(done)
        return self.hosts.total(total + np.asarray(running))


def chunk_gradient(
    chunk: Chunk, shared: Planned | None, point: Point
) -> Float[Array, " 1+parameters"]:
    """The step of a fit as one traceable function: a chunk's loss, and then its gradient."""
    whole = None if shared is None else moments(shared, point)
    return _gradient(_terms(chunk, whole, point), chunk.weight)


def _terms(chunk: Chunk, shared: Moments | None, point: Point) -> list[Moments]:
    total = shared if chunk.total is None else moments(chunk.total, point)
    assert total is not None
    return [total] if chunk.part is None else [total, moments(chunk.part, point)]


def _rows(terms: Sequence[Moments]) -> Moments:
    """The loss and the score of each row."""
    return terms[0] if len(terms) == 1 else jax.tree.map(jnp.subtract, *terms)


@jax.jit
def _gradient(terms: Sequence[Moments], weight: Weight) -> Float[Array, " 1+parameters"]:
    loss, scores = _rows(terms)
    return jnp.append((weight * loss).sum(), jnp.matmul(weight, scores, precision="highest"))


@jax.jit
def _outer(terms: Sequence[Moments], weight: Weight) -> Float[Array, "parameters parameters"]:
    scaled = jnp.sqrt(weight)[:, None] * _rows(terms)[1]
    return jnp.matmul(scaled.T, scaled, precision="highest")


@jax.jit
def _seen(terms: Sequence[Moments], _: Weight) -> Bool[Array, " parameters"]:
    return ~(jnp.abs(_rows(terms)[1]) < above_rounding(_NO_SCORE)).all(axis=0)
