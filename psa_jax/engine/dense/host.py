"""Dense steps in NumPy, for concrete sums on a CPU: nothing to compile, and Ctrl-C works.

A table is float64 with one exponent for all its cells. Bounds on its largest and smallest cell
are carried along, so a product that could underflow is known before it is made.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from psa_jax.engine.dense.products import Products, leaf_spans
from psa_jax.engine.dense.transposing import contiguous
from psa_jax.engine.hosts import Hosts
from psa_jax.planning.contractions import Contractions
from psa_jax.progress import report

_BINADES = 1020
# Under this many multiplications a matrix, calling BLAS for each costs more than they do.
_SMALL_MATRIX = 1024

Numbers = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]


class _OutOfRange(Exception):
    """The cells of a table lie too far apart for one exponent."""


class _Scaled(NamedTuple):
    """`values * 2 ** exponent`. The values that are not zero lie in [2 ** low, 2 ** high]."""

    values: np.ndarray
    exponent: float
    low: float
    high: float

    @classmethod
    def of(cls, mantissa: np.ndarray, exponent: np.ndarray) -> _Scaled:
        present = exponent[exponent != -np.inf]
        low, high = (present.min(), present.max()) if len(present) else (0, 0)
        middle = (low + high) // 2
        if not high - middle < _BINADES:
            raise _OutOfRange
        return cls(
            mantissa * np.exp2(exponent - middle), middle, low - middle - 2, high - middle + 2
        )

    def centred(self) -> _Scaled:
        """The same numbers with exact bounds, as far above one as below."""
        largest = self.values.max()
        if largest == 0:
            return _Scaled(self.values, 0, 0, 0)
        low, high = (
            math.log2(self.values.min(where=self.values > 0, initial=np.inf)),
            math.log2(largest),
        )
        middle = round((low + high) / 2)
        return _Scaled(
            self.values * 2.0**-middle, self.exponent + middle, low - middle, high - middle
        )

    def split(self) -> Numbers:
        mantissa, exponent = np.frexp(self.values)
        return mantissa, np.where(mantissa == 0, -np.inf, exponent + self.exponent)


class _Arithmetic:
    def arrange(
        self, cells: _Scaled, before: list[int], order: list[int], after: list[int]
    ) -> _Scaled:
        view = cells.values.reshape(before).transpose(order)
        # Where the view can be reshaped as it is, BLAS reads it through its strides.
        in_place = [size for size in after if size > 1] == list(view.shape) and len(order) <= 2
        return cells._replace(values=(view if in_place else contiguous(view)).reshape(after))

    def batch_last(self, b: int, m: int, k: int, n: int) -> bool:
        return b > 16 and m * k * n < _SMALL_MATRIX

    def product(self, first: _Scaled, second: _Scaled, batch_last: bool) -> _Scaled:
        terms = math.log2(first.values.shape[0 if batch_last else 1])

        def fits() -> bool:
            return (
                first.low + second.low > -_BINADES and first.high + second.high + terms < _BINADES
            )

        if not fits():
            first, second = first.centred(), second.centred()
            if not fits():
                raise _OutOfRange
        a, b = first.values, second.values
        if batch_last:
            values = (
                np.multiply(a[0, :, None], b[0], order="C")
                if terms == 0
                else np.einsum("kmb,knb->mnb", a, b, order="C")
            )
        else:
            values = (
                np.multiply(a.transpose(0, 2, 1), b, order="C")
                if terms == 0
                else a.transpose(0, 2, 1) @ b
            )
        bounds = first.low + second.low, first.high + second.high + terms
        return _Scaled(values, first.exponent + second.exponent, *bounds)


def contract_on_host(
    plan: Contractions, entries: Numbers, backward: bool, hosts: Hosts
) -> Numbers | None:
    """Z and then, with `backward`, its derivative in each entry, as mantissas and exponents.

    None if the cells of a table lie too far apart for one exponent.
    """
    count = 1 + backward * len(entries[0])
    own = np.ones(count), np.full(count, -np.inf)
    try:
        _add_slices(own, plan, entries, backward, range(hosts.number, plan.slices, hosts.size))
    except _OutOfRange:
        own[0][0] = np.nan
    first, *others = (tuple(share) for share in hosts.gather(np.array(own)).copy())
    for share in others:
        _accumulate(first, slice(None), share)
    return None if np.isnan(first[0][0]) else first


def _add_slices(
    result: Numbers, plan: Contractions, entries: Numbers, backward: bool, indices: range
) -> None:
    mantissa, exponent = (np.asarray(part, np.float64) for part in entries)
    for index in indices:

        def tell(done: float, index: int = index) -> None:
            report("Multiplying tables", (indices.index(index) + done) / len(indices))

        spans = [slice(start, start + size) for start, size in leaf_spans(plan, index)]
        products = Products(
            plan, _Arithmetic(), [_Scaled.of(mantissa[s], exponent[s]) for s in spans]
        )
        if backward:
            total, derivatives = products.gradient(_Scaled(np.ones(1), 0, 0, 0), on_progress=tell)
            for span, derivative in zip(spans, derivatives, strict=True):
                _accumulate(result, slice(span.start + 1, span.stop + 1), derivative.split())
        else:
            total = products.run(plan.forward, on_progress=tell)
        _accumulate(result, slice(1), total.split())


def _accumulate(sums: Numbers, span: slice, more: Numbers) -> None:
    top = np.maximum(sums[1][span], more[1])
    base = np.where(top == -np.inf, 0, top)
    total = sums[0][span] * np.exp2(sums[1][span] - base) + more[0] * np.exp2(more[1] - base)
    mantissa, shift = np.frexp(total)
    sums[0][span], sums[1][span] = np.where(total == 0, 1, mantissa), top + shift
