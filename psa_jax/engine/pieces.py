"""Cutting the last axis into one piece a variable, and joining such pieces, in a trace.

Given hundreds of slices, XLA compiles a kernel for each, and one join of as many arrays can take it
half a minute. Here the kernels look alike, so it compiles few. Each operation is the other's
transpose, which keeps that true of gradients.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Shaped

from psa_jax.engine.primitives import with_leading_axis

# Up to this many pieces are left to XLA, which can then fuse them with what is around them.
_FEW = 16


def split(array: Shaped[Array, "*rows n"], sizes: Sequence[int]) -> list[Shaped[Array, "*rows _"]]:
    """Consecutive pieces of these sizes."""
    if len(sizes) <= _FEW:
        return list(lax.split(array, sizes, array.ndim - 1))
    return _split_p.bind(array, sizes=tuple(sizes))


def join(pieces: Sequence[Shaped[Array, "*rows _"]]) -> Shaped[Array, "*rows n"]:
    """The inverse of `split`."""
    # JAX knows how to reconcile pieces of different types or shardings.
    if len(pieces) <= _FEW or len({_resized(jax.typeof(piece), 0) for piece in pieces}) > 1:
        return jnp.concatenate(pieces, axis=-1)
    return _join_p.bind(*pieces, sizes=tuple(piece.shape[-1] for piece in pieces))[0]


def _resized(aval: Any, size: int) -> Any:
    return aval.update(shape=(*aval.shape[:-1], size), weak_type=False)


def _hidden(arrays: Any) -> Any:
    """The same arrays, out of a loop of one step. Some versions of XLA fuse through a barrier."""
    once = lax.optimization_barrier(np.int32(1))
    return lax.fori_loop(np.int32(0), once, lambda *_: arrays, jax.tree.map(jnp.zeros_like, arrays))


def _lower_split(array: Array, sizes: tuple[int, ...]) -> list[Array]:
    # A hidden start is an argument of its kernel, and not a part of the code.
    array, starts = _hidden((array, [np.int32(s) for s in accumulate(sizes[:-1], initial=0)]))
    return [
        lax.dynamic_slice_in_dim(array, start, size, array.ndim - 1, allow_negative_indices=False)
        for start, size in zip(starts, sizes, strict=True)
    ]


def _lower_join(*pieces: Array, sizes: tuple[int, ...]) -> Sequence[Array]:
    while len(pieces) > 1:
        groups = (pieces[i : i + _FEW] for i in range(0, len(pieces), _FEW))
        pieces = tuple(lax.optimization_barrier(jnp.concatenate(g, axis=-1)) for g in groups)
    return pieces


def _linear(name: str, lower: Any, widths: Any) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True

    def add_axis(operands: Sequence[Array], axes: Sequence[int | None], **params: Any) -> Any:
        results = primitive.bind(*with_leading_axis(operands, axes), **params)
        return results, [0] * len(results)

    def jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
        changes = primitive.bind(*map(ad.instantiate_zeros, tangents), **params)
        return primitive.bind(*primals, **params), changes

    compiled = jax.jit(lower, static_argnames="sizes")
    primitive.def_impl(lambda *operands, sizes: list(compiled(*operands, sizes=sizes)))
    primitive.def_abstract_eval(lambda aval, *_, sizes: [_resized(aval, n) for n in widths(sizes)])
    batching.primitive_batchers[primitive], ad.primitive_jvps[primitive] = add_axis, jvp
    mlir.register_lowering(primitive, mlir.lower_fun(lower))
    return primitive


def _split_transpose(cotangents: Sequence[Any], _: Any, sizes: tuple[int, ...]) -> list[Array]:
    return [join([ad.instantiate_zeros(cotangent) for cotangent in cotangents])]


def _join_transpose(cotangents: Sequence[Any], *pieces: Any, sizes: tuple[int, ...]) -> list[Any]:
    parts = split(ad.instantiate_zeros(cotangents[0]), sizes)
    return [c if ad.is_undefined_primal(p) else None for p, c in zip(pieces, parts, strict=True)]


_split_p = _linear("psa_split", _lower_split, lambda sizes: sizes)
_join_p = _linear("psa_join", _lower_join, lambda sizes: [sum(sizes)])
ad.primitive_transposes[_split_p] = _split_transpose
ad.primitive_transposes[_join_p] = _join_transpose
