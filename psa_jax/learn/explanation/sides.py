"""The weight of each side of a contrast, and how often each rule holds on it, at any weights."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from psa_jax.engine.tuning import power_of_two_above
from psa_jax.errors import IntractableError
from psa_jax.learn.calibration.indicators import table_logs, truth
from psa_jax.learn.classifier.scores import Codes, with_each_class
from psa_jax.learn.explanation.contrast import Contrast
from psa_jax.logic.conditions import mentions
from psa_jax.model import Model

# Rows go through a plan in chunks of two sizes, so that few shapes are compiled.
_CHUNK, _SMALL_CHUNK = 512, 32


class Sums(NamedTuple):
    """For the positive side and then the other: log Z up to a term that both share, and its
    gradient in the weights. Between the sides, gradients differ as expected indicators do."""

    logs: Float[np.ndarray, "2 rows"]
    slopes: Float[np.ndarray, "2 rows soft_rules"]


# From weights, and the positions of some rows.
Sides = Callable[[Float[np.ndarray, " soft_rules"], Int[np.ndarray, " rows"]], Sums]


class Indicators(NamedTuple):
    """What the observed cells settle, for each state of the target.

    Attributes:
        holds: Whether a soft rule about the target surely holds.
        fixed: The log-weight from hard rules and tables.
        settled: The rows in which no blank can change either.
    """

    holds: Bool[np.ndarray, "states rows soft_rules"]
    fixed: Float[np.ndarray, "states rows"]
    settled: Bool[np.ndarray, " rows"]

    @classmethod
    def of(cls, contrast: Contrast, codes: Codes) -> Indicators:
        """Evaluate the rules, with no plan."""
        problem, target = contrast.problem, contrast.target.name
        columns = with_each_class(problem, target, codes)
        shape = len(contrast.target.states), codes.shape[1]
        holds, fixed = np.zeros((len(problem.soft), *shape), bool), np.zeros(shape)
        known = np.ones(shape, bool)
        for i, condition in enumerate(problem.soft):
            if target in mentions(condition):
                holds[i], possibly = truth(problem, condition, columns)
                known &= holds[i] == possibly
        for condition in problem.hard:
            surely, possibly = truth(problem, condition, columns)
            fixed += np.where(possibly, 0, -np.inf)
            known &= surely == possibly
        for table in problem.tables:
            if target in table.variables or not table.values.all():
                logs = table_logs(problem, table, columns)
                fixed += logs if target in table.variables else np.where(logs > -np.inf, 0, logs)
                for name in table.variables:
                    known &= columns[problem.index[name]] >= 0
        return cls(np.moveaxis(holds, 0, -1), fixed, known.all(axis=0))

    def sides(self, contrast: Contrast) -> Sides:
        """The sums of settled rows, which run over the target's states alone."""

        def side(
            states: list[int], weights: np.ndarray, rows: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            holds = self.holds[np.ix_(states, rows)]
            scores = holds @ weights + self.fixed[np.ix_(states, rows)]
            if len(states) == 1:
                return scores[0], holds[0].astype(float)
            with np.errstate(invalid="ignore", divide="ignore"):
                total = logsumexp(scores, axis=0)
                return total, np.einsum("sr,srk->rk", np.exp(scores - total), holds)

        def sums(weights: np.ndarray, rows: np.ndarray) -> Sums:
            both = (side(s, weights, rows) for s in ([contrast.positive], list(contrast.others)))
            return Sums(*map(np.stack, zip(*both, strict=True)))

        return sums


def planned_sides(contrast: Contrast, codes: Codes) -> Sides:
    """The sums of any rows, from the model's partition function. JAX must be in float64."""
    try:
        contrast.model.plan()
    except IntractableError:
        return _blanket_sides(contrast, codes)
    masks = np.full((2, 1, len(contrast.target.states)), -np.inf)
    masks[0, :, contrast.positive] = masks[1, :, list(contrast.others)] = 0
    size = _SMALL_CHUNK if codes.shape[1] <= _SMALL_CHUNK else _CHUNK

    # With its weights at zero a model equals its reweighted copies, which then share compiled code.
    model = contrast.model.with_weights(np.zeros(len(contrast.weights)))
    evidence = {contrast.target.name: masks}

    def sums(weights: np.ndarray, rows: np.ndarray) -> Sums:
        chunks = np.resize(rows, (-(-len(rows) // size), size))
        parts = [_partitions(model, weights, codes.T[chunk], evidence) for chunk in chunks]
        return Sums(*(np.concatenate(p, axis=1)[:, : len(rows)] for p in zip(*parts, strict=True)))

    return sums


@partial(jax.jit, static_argnames="model")
def _partitions(
    model: Model, weights: Array, codes: Array, masks: dict[str, Array]
) -> tuple[Array, Array]:
    def log_z(own: Array) -> Array:
        return model.with_weights(own).log_partition(codes, masks)

    logs, pull_back = jax.vjp(log_z, jax.lax.broadcast(weights, (2, len(codes))))
    return logs, pull_back(jax.numpy.ones_like(logs))[0]


def _blanket_sides(contrast: Contrast, codes: Codes) -> Sides:
    """With no plan for all evidence, rows stay concrete: each is planned on its Markov blanket."""

    def sums(weights: np.ndarray, rows: np.ndarray) -> Sums:
        count = power_of_two_above(len(rows))
        evidence, own = codes.T[np.resize(rows, count)], np.tile(weights, (count, 1))
        both = []
        for test in contrast.tests():
            logs, pull_back = jax.vjp(
                lambda w, t=test: contrast.model.with_weights(w).log_probability(t, evidence), own
            )
            slopes = pull_back(np.ones(count))[0]
            both.append((np.where(np.isnan(logs), -np.inf, logs), slopes))
        return Sums(*(np.stack(p)[:, : len(rows)] for p in zip(*both, strict=True)))

    return sums
