"""The kernel as JAX primitives, so that `vmap` adds rows and autodiff never enters the loop.

Z is a polynomial in the inputs. Its derivative of order k + 1 is symmetric, so the transpose of
"the gradient, differentiated along k directions" is the same map with two arguments exchanged.
That gives derivatives of every order, forward and reverse, from one tape.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float

from psa_jax.engine.adjoint import split_outputs
from psa_jax.engine.kernel import Plus, run_tape
from psa_jax.engine.tape import Tape
from psa_jax.engine.wide import Wide, from_log, normalised

# The operands of every primitive start with the arrays of the tape. The others are `[*rows, n]`.
_TAPE = 5
Logs = Float[Array, "*rows inputs"]


def evaluate(tape: Tape, logs: Logs, plus: Plus = lax.add) -> Wide:
    """The outputs `[*rows, outputs]` of a tape at the inputs `exp(logs)`. Not differentiable."""
    return Wide(*_evaluate_p.bind(*jax.tree.leaves(tape), logs, slots=tape.slots, plus=plus))


def evaluate_shares(gradient: Tape, logs: Logs) -> tuple[Wide, Float[Array, "*rows inputs"]]:
    """Z `[*rows]`, and the marginal of each input as a plain float. Not differentiable."""
    total, shares = _shares_p.bind(*jax.tree.leaves(gradient), logs, slots=gradient.slots)
    return Wide(total[..., 0], total[..., 1]), shares


def gradient_tangent(
    gradient: Tape, inputs: Wide, direction: Wide, scale: Float[Array, "*rows inputs"]
) -> Float[Array, "*rows inputs"]:
    """The Hessian of Z times a direction, times `2 ** scale`."""
    operands = *jax.tree.leaves(gradient), *inputs, scale, *direction
    return _tangent_p.bind(*operands, slots=gradient.slots)[0]


def _evaluate(tape: Tape, logs: Array, plus: Plus, on_cpu: bool) -> Sequence[Array]:
    def finish(_: Wide, read: Callable[[Array], Wide], __: Array) -> Sequence[Array]:
        return read(tape.outputs)

    return run_tape(tape, [logs], lambda tile: [from_log(tile)], finish, plus, on_cpu)


def _shares(tape: Tape, logs: Array, on_cpu: bool) -> Sequence[Array]:
    def finish(inputs: Wide, read: Callable[[Array], Wide], _: Array) -> Sequence[Array]:
        total, derivatives, totals = map(read, split_outputs(tape.outputs))
        return jnp.concatenate(total), inputs.times(derivatives).over(totals).to_float()

    return run_tape(tape, [logs], lambda tile: [from_log(tile)], finish, lax.add, on_cpu)


def _tangent(tape: Tape, *arrays: Array, on_cpu: bool) -> Sequence[Array]:
    def start(mantissa: Array, exponent: Array, _: Array, *rest: Array) -> Sequence[Wide]:
        directions = (normalised(Wide(*rest[i : i + 2])) for i in range(0, len(rest), 2))
        return Wide(mantissa, exponent), *directions

    def finish(_: Wide, read: Callable[[Array], Wide], *columns: Array) -> Sequence[Array]:
        mantissa, exponent = read(split_outputs(tape.outputs)[1])
        scaled = Wide(mantissa, exponent + columns[2]).to_float()
        return [jnp.where(jnp.isnan(exponent), jnp.nan, scaled)]

    return run_tape(tape, arrays, start, finish, lax.add, on_cpu, len(arrays[3::2]))


def _primitive(
    name: str, function: Callable[..., Sequence[Array]], widths: Callable[..., list[int]]
) -> Primitive:
    """A primitive that maps `function` over any leading axes of its operands after the tape."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def shapes(*operands: Any, **_: Any) -> list[Any]:
        first = operands[_TAPE]
        return [first.update(shape=(*first.shape[:-1], n)) for n in widths(*operands)]

    def lower(*operands: Array, slots: int, **options: Any) -> list[Array]:
        *leading, width = operands[_TAPE].shape
        arrays = [array.reshape(math.prod(leading), width) for array in operands[_TAPE:]]
        fields: list[Any] = [*operands[:_TAPE], slots]
        results = function(Tape(*fields), *arrays, **options)
        return [result.reshape(*leading, result.shape[1]) for result in results]

    def add_axis(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
        pairs = list(zip(operands, axes, strict=True))[_TAPE:]
        size = next(array.shape[axis] for array, axis in pairs if axis is not None)
        arrays = (
            lax.broadcast(a, (size,)) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs
        )
        results = primitive.bind(*operands[:_TAPE], *arrays, **params)
        return results, [0] * len(results)

    @partial(jax.jit, static_argnums=1)
    def compiled(operands: Sequence[Array], params: tuple[tuple[str, Any], ...]) -> Any:
        return primitive.bind(*operands, **dict(params))

    def run_eagerly(*operands: Array, **params: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(operands, tuple(params.items()))

    primitive.def_impl(run_eagerly)
    primitive.def_abstract_eval(shapes)
    batching.primitive_batchers[primitive] = add_axis
    mlir.register_lowering(primitive, mlir.lower_fun(partial(lower, on_cpu=False)))
    mlir.register_lowering(primitive, mlir.lower_fun(partial(lower, on_cpu=True)), platform="cpu")
    return primitive


_evaluate_p = _primitive("psa_evaluate", _evaluate, lambda *xs: [xs[3].shape[0]] * 2)
_shares_p = _primitive("psa_shares", _shares, lambda *xs: [2, xs[_TAPE].shape[-1]])
_tangent_p = _primitive("psa_tangent", _tangent, lambda *xs: [xs[_TAPE].shape[-1]])

# After the tape: mantissa, exponent, scale, and then a mantissa and an exponent for each direction.
_SCALE, _DIRECTIONS = _TAPE + 2, _TAPE + 3


def _tangent_jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    terms = []
    if not isinstance(tangents[_TAPE], ad.Zero):
        terms += _tangent_p.bind(*primals, tangents[_TAPE], primals[_TAPE + 1], **params)
    for i in range(_DIRECTIONS, len(primals), 2):
        if not isinstance(tangents[i], ad.Zero):
            terms += _tangent_p.bind(*primals[:i], tangents[i], *primals[i + 1 :], **params)
    (result,) = _tangent_p.bind(*primals, **params)
    return [result], [sum(terms[1:], terms[0]) if terms else jnp.zeros_like(result)]


def _tangent_transpose(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Any]:
    (linear,) = (i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    exchanged = list(operands)
    exchanged[linear] = ad.instantiate_zeros(cotangents[0])
    exchanged[linear + 1], exchanged[_SCALE] = operands[_SCALE], operands[linear + 1]
    (result,) = _tangent_p.bind(*exchanged, **params)
    return [result if i == linear else None for i in range(len(operands))]


ad.primitive_jvps[_tangent_p] = _tangent_jvp
ad.primitive_transposes[_tangent_p] = _tangent_transpose
