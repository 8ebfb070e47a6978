"""The partition function and its gradient, the marginals, as differentiable functions."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from psa_jax.engine.primitives import evaluate, gradient_tangent
from psa_jax.engine.tape import Tape
from psa_jax.engine.wide import Wide, from_log, is_precise, negated


@jax.custom_jvp
def partition(forward: Tape, gradient: Tape | None, logs: Float[Array, "*rows inputs"]) -> Wide:
    """Z `[*rows]` at the inputs `exp(logs)`. Only derivatives need the gradient's tape."""
    mantissa, exponent = evaluate(forward, from_log(logs))
    return Wide(mantissa[..., 0], exponent[..., 0])


@partition.defjvp
def _partition_jvp(primals: Any, tangents: Any) -> tuple[Wide, Wide]:
    # One run gives the value and every derivative, so the forward tape is not run at all.
    _, gradient, logs = primals
    total, marginals = posterior(gradient, logs)
    lost = ~is_precise(total.exponent) & (total.exponent > -jnp.inf)
    shares = jnp.where(lost[..., None], jnp.nan, marginals.to_float())
    relative = (shares * jnp.where(logs > -jnp.inf, tangents[2], 0)).sum(axis=-1)
    return total, Wide(total.mantissa * relative, jnp.zeros_like(total.exponent))


def posterior(gradient: Tape, logs: Float[Array, "*rows inputs"]) -> tuple[Wide, Wide]:
    """Z `[*rows]` and the marginal of each input `[*rows, inputs]`, which is zero where Z is."""
    inputs = from_log(logs)
    total, derivatives, totals = _sweep(gradient, inputs)
    return total, inputs.times(derivatives).over(totals)


@jax.custom_jvp
def _sweep(gradient: Tape, inputs: Wide) -> tuple[Wide, Wide, Wide]:
    """Z, its derivative in each input, and Z as the divisor for each input."""
    mantissa, exponent = evaluate(gradient, inputs)
    count = inputs.mantissa.shape[-1]
    total, derivatives, totals = (
        Wide(mantissa[..., part], exponent[..., part])
        for part in (0, slice(1, 1 + count), slice(1 + count, None))
    )
    return total, derivatives, totals


@_sweep.defjvp
def _sweep_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    gradient, inputs = primals
    results = total, derivatives, totals = _sweep(gradient, inputs)
    change = tangents[1].mantissa
    scale = lax.stop_gradient(inputs.exponent)
    slopes = Wide(derivatives.mantissa, derivatives.exponent + scale).over(totals).to_float()
    relative = (slopes * change).sum(axis=-1)
    curvature = gradient_tangent(
        gradient,
        Wide(inputs.mantissa, scale),
        Wide(change, scale),
        negated(lax.stop_gradient(derivatives.exponent)),
    )
    mantissas = total.mantissa * relative, curvature, totals.mantissa * relative[..., None]
    return results, tuple(
        Wide(mantissa, jnp.zeros(mantissa.shape, scale.dtype)) for mantissa in mantissas
    )
