"""The partition function and its gradient, the marginals, as differentiable functions."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from psa_jax.engine.adjoint import split_outputs
from psa_jax.engine.primitives import Logs, evaluate, evaluate_shares, gradient_tangent
from psa_jax.engine.tape import Tape
from psa_jax.engine.tracing import inlined
from psa_jax.engine.wide import Wide, from_log, is_precise, negated


@jax.custom_jvp
def partition(forward: Tape, gradient: Tape | None, logs: Logs) -> Wide:
    """Z `[*rows]` at the inputs `exp(logs)`. Only derivatives need the gradient's tape."""
    mantissa, exponent = evaluate(forward, logs)
    return Wide(mantissa[..., 0], exponent[..., 0])


@partition.defjvp
def _partition_jvp(primals: Any, tangents: Any) -> tuple[Wide, Wide]:
    # One run gives the value and every derivative, so the forward tape is not run at all.
    _, gradient, logs = primals
    total, shares = posterior(gradient, logs)
    return total, _change_of(total, shares, logs, tangents[2])


@inlined
def _change_of(total: Wide, shares: Logs, logs: Logs, change: Logs) -> Wide:
    relative = (shares * jnp.where(logs > -jnp.inf, change, 0)).sum(axis=-1)
    lost = ~is_precise(total.exponent) & (total.exponent != -jnp.inf)
    return _tangent(jnp.where(lost, jnp.nan, total.mantissa) * relative)


@jax.custom_jvp
def posterior(gradient: Tape, logs: Logs) -> tuple[Wide, Float[Array, "*rows inputs"]]:
    """Z `[*rows]` and the marginal of each input, which is zero where Z is."""
    return evaluate_shares(gradient, logs)


@posterior.defjvp
def _posterior_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    gradient, logs = primals

    def in_floats(logs: Logs) -> tuple[Wide, Array]:
        total, shares = wide_posterior(gradient, logs)
        return total, shares.to_float()

    return jax.jvp(in_floats, (logs,), (tangents[1],))


def wide_posterior(gradient: Tape, logs: Logs) -> tuple[Wide, Wide]:
    """`posterior` for marginals that may lie below the smallest float."""
    total, derivatives, totals = _sweep(gradient, logs)
    shares = from_log(logs).times(derivatives).over(totals)
    return Wide(total.mantissa[..., 0], total.exponent[..., 0]), shares


@jax.custom_jvp
def _sweep(gradient: Tape, logs: Logs) -> list[Wide]:
    """Z, its derivative in each input, and Z as the divisor for each input."""
    return list(map(Wide, *map(split_outputs, evaluate(gradient, logs))))


@_sweep.defjvp
def _sweep_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    gradient, logs = primals
    results = total, derivatives, totals = _sweep(gradient, logs)
    inputs, change = from_log(logs), jnp.where(logs > -jnp.inf, tangents[1], 0)
    shares = inputs.times(derivatives).over(totals).to_float()
    relative = (shares * change).sum(axis=-1, keepdims=True)
    direction = Wide(inputs.mantissa * change, inputs.exponent)
    scale = negated(lax.stop_gradient(derivatives.exponent))
    curvature = gradient_tangent(gradient, inputs, direction, scale)
    mantissas = total.mantissa * relative, curvature, totals.mantissa * relative
    return results, list(map(_tangent, mantissas))


def _tangent(mantissa: Array) -> Wide:
    return Wide(mantissa, jnp.zeros(mantissa.shape, mantissa.dtype))
