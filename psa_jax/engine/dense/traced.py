"""Dense steps in JAX, on wide numbers: traceable, exact at any range, to any derivative."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from psa_jax.engine.dense.products import Products, leaf_spans
from psa_jax.engine.kernel import Plus
from psa_jax.engine.wide import Wide, combine, negated, normalised
from psa_jax.planning.contractions import Contractions

# One wide array for each buffer of the kernel: the value, and then its mixed derivatives.
Parts = list[Wide]


# A product with at most this many terms has them all laid out, which compiles far sooner.
_FEW_TERMS = 1 << 18


class WideArithmetic:
    """Sums of products, or maxima of them."""

    def __init__(self, plus: Plus) -> None:
        self.plus = plus

    def arrange(self, cells: Parts, before: list[int], order: list[int], after: list[int]) -> Parts:
        """Move the cells of every array."""
        return jax.tree.map(
            lambda array: array.reshape(before).transpose(order).reshape(after), cells
        )

    def batch_last(self, b: int, m: int, k: int, n: int) -> bool:
        """XLA chooses layouts by itself."""
        return False

    def product(self, first: Parts, second: Parts, batch_last: bool) -> Parts:
        """The product rule, over products of plain tables."""
        k, n = second[0].mantissa.shape[1:]
        multiply: Callable[[Wide, Wide], Wide] = _by_bands
        if k > 2 and first[0].mantissa.size * n <= _FEW_TERMS:
            multiply = partial(_at_once, plus=self.plus)
        elif k <= 2 or self.plus is not lax.add:
            multiply = partial(_by_loop, plus=self.plus)
        result = []
        for part in range(len(first)):
            terms = [multiply(first[s], second[part ^ s]) for s in range(part + 1) if s & part == s]
            result.append(combine(terms, lax.add) if len(terms) > 1 else terms[0])
        return result


def zeros(shape: tuple[int, ...], dtype: Any) -> Wide:
    """Wide zeros."""
    return Wide(jnp.ones(shape, dtype), jnp.full(shape, -jnp.inf, dtype))


@partial(jax.jit, static_argnames="plus")
def _at_once(first: Wide, second: Wide, plus: Plus) -> Wide:
    """ "bkm,bkn->bmn", as a reduction over all its terms."""
    terms = Wide(*(a[..., None] for a in first)).times(Wide(*(a[:, :, None] for a in second)))
    top = terms.exponent.max(axis=1)
    aligned = Wide(terms.mantissa, terms.exponent + negated(top)[:, None]).to_float()
    total = normalised(Wide(aligned.sum(axis=1) if plus is lax.add else aligned.max(axis=1), top))
    return Wide(total.mantissa, jnp.where(jnp.isnan(top), jnp.nan, total.exponent))


@partial(jax.jit, static_argnames="plus")
def _by_loop(first: Wide, second: Wide, plus: Plus) -> Wide:
    """ "bkm,bkn->bmn", one value of k at a time."""
    (b, k, m), n = first.mantissa.shape, second.mantissa.shape[2]

    def term(i: Any) -> Wide:
        return Wide(*(a[:, i, :, None] for a in first)).times(
            Wide(*(a[:, i, None] for a in second))
        )

    if k <= 2:
        return combine([term(i) for i in range(k)], plus)
    start = zeros((b, m, n), first.mantissa.dtype)
    return lax.fori_loop(0, k, lambda i, total: combine([total, term(i)], plus), start)


@jax.jit
def _by_bands(first: Wide, second: Wide) -> Wide:
    """ "bkm,bkn->bmn" as plain matrix products.

    The cells of each row are taken in bands below its largest, narrow enough that no product of two
    underflows. One band nearly always holds them all, so there is nearly always one product.
    """
    (b, _, m), n = first.mantissa.shape, second.mantissa.shape[2]
    dtype = first.mantissa.dtype
    width = jnp.finfo(dtype).maxexp // 2 - 6

    def top_below(numbers: Wide, limit: Array) -> Array:
        return jnp.where(numbers.exponent >= limit, -jnp.inf, numbers.exponent).max(
            1, keepdims=True
        )

    def for_bands(numbers: Wide, add: Callable[[Array, Array, Wide], Wide], total: Wide) -> Wide:
        def one_band(carry: tuple[Array, Wide]) -> tuple[Array, Wide]:
            top, total = carry
            floor = top - width
            inside = (numbers.exponent <= top) & (numbers.exponent >= floor)
            band = Wide(numbers.mantissa, jnp.where(inside, numbers.exponent - top, -jnp.inf))
            return top_below(numbers, floor), add(band.to_float(), top[:, 0], total)

        start = numbers.exponent.max(1, keepdims=True), total
        return lax.while_loop(lambda carry: (carry[0] > -jnp.inf).any(), one_band, start)[1]

    def add_first(a: Array, top_a: Array, total: Wide) -> Wide:
        def add_second(b: Array, top_b: Array, total: Wide) -> Wide:
            plain = jnp.einsum("bkm,bkn->bmn", a, b, precision=lax.Precision.HIGHEST)
            term = normalised(Wide(plain, top_a[:, :, None] + top_b[:, None]))
            return combine([total, term], lax.add)

        return for_bands(second, add_second, total)

    total = for_bands(first, add_first, zeros((b, m, n), dtype))
    spoilt = jnp.isnan(first.exponent).any() | jnp.isnan(second.exponent).any()
    return Wide(total.mantissa, jnp.where(spoilt, jnp.nan, total.exponent))


def slice_products(plan: Contractions, entries: Parts, index: Any, plus: Plus) -> Products:
    """The tables of one slice."""
    spans = leaf_spans(plan, index)
    leaves = [
        jax.tree.map(partial(lax.dynamic_slice_in_dim, start_index=i, slice_size=n), entries)
        for i, n in spans
    ]
    return Products(plan, WideArithmetic(plus), leaves)


def contract(
    plan: Contractions, entries: Parts, backward: bool, plus: Plus, span: Int[Array, " 2"]
) -> Parts:
    """Z and then, with `backward`, its derivative in each entry, over a span of slices."""
    dtype = entries[0].mantissa.dtype
    one = [Wide(jnp.ones(1, dtype), jnp.zeros(1, dtype))] + [zeros((1,), dtype)] * (
        len(entries) - 1
    )

    def one_slice(index: Any) -> Parts:
        products = slice_products(plan, entries, index, plus)
        if not backward:
            return products.run(plan.forward)
        total, derivatives = products.gradient(one)
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), total, *derivatives)

    def add_slice(index: Array, sums: Parts) -> Parts:
        spans = leaf_spans(plan, index) if backward else []
        cells = [1 + start + jnp.arange(size, dtype=index.dtype) for start, size in spans]
        places = jnp.concatenate([jnp.zeros(1, index.dtype), *cells])
        old = jax.tree.map(lambda array: array[places], sums)
        new = [combine(pair, plus) for pair in zip(old, one_slice(index), strict=True)]
        return jax.tree.map(lambda array, part: array.at[places].set(part), sums, new)

    if not plan.sliced:
        return one_slice(0)
    nothing = [zeros((1 + backward * plan.starts[-1],), dtype)] * len(entries)
    return lax.fori_loop(span[0], span[1], add_slice, nothing)
