"""The mean negative log-likelihood and its derivatives, as sums over chunks of rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from psa_jax.learn.calibration.grouping import Chunk
from psa_jax.learn.calibration.parameters import Vector
from psa_jax.learn.calibration.terms import Planned, Term, covariance, moments

Matrix = Float[np.ndarray, "parameters parameters"]
# Rounding leaves scores of about 1e-16 where they should be zero.
_NO_SCORE = 1e-13


class Objective(NamedTuple):
    """Every method makes one pass over `chunks`, and keeps nothing of a chunk but sums.

    Attributes:
        shared: The total of the chunks that have none: the whole model, in the joint likelihood.
        weight: The sample weight of all the rows, by which the sums are divided.
    """

    chunks: Iterable[Chunk]
    shared: Planned | None
    weight: float

    def rows(self, point: Vector) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each chunk: the share of the weight, the loss and the score of each row."""
        shared = _on_host(self.shared, point)
        for chunk in self.chunks:
            loss, scores = shared if chunk.total is None else _on_host(chunk.total, point)
            if chunk.part is not None:
                log_z, means = _on_host(chunk.part, point)
                loss, scores = loss - log_z, scores - means
            yield chunk.weight / self.weight, loss, scores

    def value_and_gradient(self, point: Vector) -> tuple[float, Vector]:
        """The loss and its gradient."""
        value, gradient = 0.0, np.zeros(len(point))
        for share, loss, scores in self.rows(point):
            value += float(share @ loss)
            gradient += np.einsum("r,rp->p", share, scores)
        return value, gradient

    def metric(self, point: Vector) -> Matrix:
        """The mean outer product of the scores: like the Hessian, at the price of a gradient."""
        metric = np.zeros((len(point), len(point)))
        for share, _, scores in self.rows(point):
            scaled = np.sqrt(share)[:, None] * scores
            metric += scaled.T @ scaled
        return metric

    def covariances(self, point: Vector) -> tuple[Matrix, Matrix]:
        """The covariance of f given the inputs, and given the whole row.

        The Hessian is the first minus the second.
        """
        total, part = np.zeros((2, len(point), len(point)))
        if not len(point):
            return total, part
        if self.shared is not None:
            total += np.asarray(covariance(self.shared, point, np.ones(1)))
        for chunk in self.chunks:
            for matrix, term in ((total, chunk.total), (part, chunk.part)):
                if term is not None:
                    matrix += np.asarray(covariance(term, point, chunk.weight / self.weight))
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
                for _, _, scores in self.rows(point):
                    unseen &= np.abs(scores).max(axis=0) < _NO_SCORE
        return unseen


def _on_host(term: Term | None, point: Vector) -> tuple[np.ndarray, np.ndarray]:
    log_z, means = (0.0, 0.0) if term is None else moments(term, point)
    return np.asarray(log_z), np.asarray(means)
