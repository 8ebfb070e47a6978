"""log Z of some rows as a function of the parameters, in three forms.

With f the number of each parameter's rules that hold in a state, the gradient of log Z is the mean
of f and its Hessian is the covariance. These are pure JAX functions, in any float type.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from psa_jax.algebra.tobjects import AnyArray
from psa_jax.engine.partition import posterior
from psa_jax.engine.program import Tapes

Point = Float[AnyArray, " parameters"]
Moments = tuple[Float[Array, " rows"], Float[Array, "rows parameters"]]
Weight = Float[AnyArray, " rows"]
Matrix = Float[Array, "parameters parameters"]


class Listed(NamedTuple):
    """Complete rows, summed over the few states of the targets.

    Each other state is listed by its difference from the observed one, which weighs one. So log Z
    is the row's whole loss, and nothing cancels.
    """

    counts: Int[AnyArray, "rows others parameters"]
    logs: Float[AnyArray, "rows others"]

    def moments(self, point: Point) -> Moments:
        """log Z and the mean of f."""
        log_z, shares = self._shares(point)
        return log_z, (shares[:, :, None] * self.counts.astype(point.dtype)).sum(axis=1)

    def covariance(self, point: Point, weight: Weight) -> Matrix:
        """The covariance of f, summed over the rows."""
        counts, means = self.counts.astype(point.dtype), self.moments(point)[1]
        weighted = (weight[:, None] * self._shares(point)[1])[:, :, None] * counts
        second = jnp.tensordot(weighted, counts, ((0, 1), (0, 1)), precision="highest")
        return second - jnp.matmul(means.T, weight[:, None] * means, precision="highest")

    def _shares(self, point: Point) -> tuple[Array, Array]:
        logs = self.logs + (self.counts.astype(point.dtype) * point[None, None]).sum(axis=2)
        shift = lax.stop_gradient(logs.max(axis=1, initial=0))
        others = jnp.exp(logs - shift[:, None]).sum(axis=1)
        log_z = shift + jnp.log1p(jnp.expm1(-shift) + others)
        return log_z, jnp.exp(logs - log_z[:, None])


class Complete(NamedTuple):
    """Rows that are one state each."""

    counts: Int[AnyArray, "rows parameters"]
    logs: Float[AnyArray, " rows"]

    def moments(self, point: Point) -> Moments:
        """The log-weight of the state, and its f."""
        counts = self.counts.astype(point.dtype)
        return self.logs + (counts * point[None]).sum(axis=1), counts

    def covariance(self, point: Point, weight: Weight) -> Matrix:
        """Zero."""
        return jnp.zeros((len(point), len(point)), point.dtype)


class Circuit(NamedTuple):
    """What all the rows of one plan share.

    Attributes:
        slot: The parameter of each soft rule, or one past the last for a frozen rule.
        fixed: The weights of the frozen rules, and zero for the others.
        target: The variable whose log-odds take the offset.
    """

    tapes: Tapes
    slot: Int[AnyArray, " soft_rules"]
    fixed: Float[AnyArray, " soft_rules"]
    target: Int[AnyArray, ""]


class Planned(NamedTuple):
    """Rows whose unobserved variables are summed out by a plan."""

    circuit: Circuit
    codes: Int[AnyArray, "rows variables"]
    offset: Float[AnyArray, " rows"]

    def moments(self, point: Point) -> Moments:
        """log Z and the mean of f."""
        tapes, slot, fixed, target = self.circuit
        assert tapes.gradient is not None
        codes, state = self.codes[:, tapes.owner], tapes.state[None]
        shift = jnp.minimum(jnp.where(state == 1, self.offset[:, None], -self.offset[:, None]), 0)
        states = jnp.where(tapes.owner[None] == target, shift, 0)
        states = jnp.where((codes == -1) | (codes == state), states, -jnp.inf)
        # A rule weighs 1 or exp(w): the factor 1 - psi would cancel in every likelihood.
        weights = fixed + jnp.pad(point, (0, 1))[slot]
        rules = lax.broadcast(jnp.stack([0 * fixed, weights], axis=1).ravel(), (len(codes),))
        total, shares = posterior(tapes.gradient, jnp.concatenate([states, rules], axis=1))
        holds = shares[:, states.shape[1] + 1 :: 2]
        return total.to_log(), jax.ops.segment_sum(holds.T, slot, len(point) + 1)[:-1].T

    def covariance(self, point: Point, weight: Weight) -> Matrix:
        """The covariance of f, summed over the rows: one more run for each parameter."""
        _, along = jax.linearize(lambda x: (weight[:, None] * self.moments(x)[1]).sum(0), point)
        together = max(1, 32 // len(weight))
        basis = jnp.eye(len(point) + -len(point) % together, len(point), dtype=point.dtype)
        columns = lax.map(jax.vmap(along), basis.reshape(-1, together, len(point)))
        return columns.reshape(basis.shape)[: len(point)]


Term = Listed | Complete | Planned


@jax.jit
def moments(term: Term, point: Point) -> Moments:
    """`term.moments`, compiled."""
    return term.moments(point)


@jax.jit
def covariance(term: Term, point: Point, weight: Weight) -> Matrix:
    """`term.covariance`, compiled."""
    return term.covariance(point, weight)
