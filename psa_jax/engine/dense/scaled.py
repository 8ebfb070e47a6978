"""Tables in NumPy: float64 with one exponent for all cells, or a few such bands.

Bounds on the largest and smallest cell are carried along, so a product that could underflow is
known before it is made. It is then made band by band.
"""

from __future__ import annotations

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from psa_jax.engine.dense.transposing import contiguous

_BINADES = 1020
# Two bands of this many binades, centred on one, have a product within range.
_BAND, _MOST_BANDS = 960, 8
# Under this many multiplications a matrix, calling BLAS for each costs more than they do.
_SMALL_MATRIX = 1024

# A mantissa and an exponent for each cell. Zero has the exponent -inf.
Numbers = tuple[Float[np.ndarray, "*cells"], Float[np.ndarray, "*cells"]]


class OutOfRange(Exception):
    """The cells of a table lie too far apart for a few bands."""


class Band(NamedTuple):
    """`values * 2 ** exponent`. The values that are not zero lie in [2 ** low, 2 ** high]."""

    values: np.ndarray
    exponent: float
    low: float
    high: float

    def centred(self) -> Band:
        """The same numbers with exact bounds, as far above one as below."""
        largest = self.values.max()
        if largest == 0:
            return Band(self.values, 0, 0, 0)
        low = math.log2(self.values.min(where=self.values > 0, initial=np.inf))
        middle = round((low + (high := math.log2(largest))) / 2)
        return Band(self.values * 2.0**-middle, self.exponent + middle, low - middle, high - middle)

    def numbers(self) -> Numbers:
        """The same numbers, each with its own exponent."""
        mantissa, exponent = np.frexp(self.values)
        return mantissa, np.where(mantissa == 0, -np.inf, exponent + float(self.exponent))


def as_bands(mantissa: np.ndarray, exponent: np.ndarray) -> list[Band]:
    """A table as a sum of bands, from the largest cells down. Each cell is in one."""
    bands: list[Band] = []
    while (high := exponent.max()) != -np.inf:
        if len(bands) == _MOST_BANDS or not abs(high) < 2.0**52:
            raise OutOfRange
        inside = exponent > high - _BAND
        low = exponent.min(where=inside, initial=high)
        middle = (low + high) // 2
        shift = np.where(inside, exponent - middle, 0).astype(np.int32)
        bands.append(
            Band(np.ldexp(mantissa * inside, shift), middle, low - middle - 2, high - middle + 2)
        )
        exponent = np.where(inside, -np.inf, exponent)
    return bands or [Band(np.zeros(mantissa.shape), 0, 0, 0)]


def as_numbers(bands: list[Band]) -> Numbers:
    """The inverse of `as_bands`."""
    mantissa, exponent = bands[0].numbers()
    for more in map(Band.numbers, bands[1:]):
        mantissa, exponent = mantissa + more[0], np.maximum(exponent, more[1])
    return mantissa, exponent


def added(first: Numbers, second: Numbers) -> Numbers:
    """The sum, cell by cell."""
    top = np.maximum(first[1], second[1])
    base = np.where(top == -np.inf, 0, top)
    mantissa, shift = np.frexp(sum(m * np.exp2(e - base) for m, e in (first, second)))
    return mantissa, top + shift


class Arithmetic:
    """The operations that `Products` needs, on lists of bands."""

    def arrange(
        self, cells: list[Band], before: list[int], order: list[int], after: list[int]
    ) -> list[Band]:
        """Move the cells of every band."""

        def moved(values: np.ndarray) -> np.ndarray:
            view = values.reshape(before).transpose(order)
            # Where the view can be reshaped as it is, BLAS reads it through its strides.
            in_place = [size for size in after if size > 1] == list(view.shape) and len(order) <= 2
            return (view if in_place else contiguous(view)).reshape(after)

        return [band._replace(values=moved(band.values)) for band in cells]

    def batch_last(self, b: int, m: int, k: int, n: int) -> bool:
        """Many small matrices are multiplied cell by cell, along the batch."""
        return b > 16 and m * k * n < _SMALL_MATRIX

    def product(self, first: list[Band], second: list[Band], batch_last: bool) -> list[Band]:
        """One product of floats if that is safe, and otherwise one for each pair of bands."""
        if len(first) == len(second) == 1:
            found = _product(first[0], second[0], batch_last)
            if found := found or _product(first[0].centred(), second[0].centred(), batch_last):
                return [found]
        narrow = (bands if bands[1:] else as_bands(*as_numbers(bands)) for bands in (first, second))
        total = None
        for a, b in product(*narrow):
            term = _product(a, b, batch_last)
            assert term is not None
            total = term.numbers() if total is None else added(total, term.numbers())
        assert total is not None
        return as_bands(*total)


def _product(first: Band, second: Band, batch_last: bool) -> Band | None:
    a, b = first.values, second.values
    terms = math.log2(a.shape[0 if batch_last else 1])
    low, high = first.low + second.low, first.high + second.high + terms
    if low <= -_BINADES or high >= _BINADES:
        return None
    if batch_last and terms:
        values = np.einsum("kmb,knb->mnb", a, b, order="C")
    elif batch_last:
        values = np.multiply(a[0, :, None], b[0], order="C")
    elif terms:
        values = a.transpose(0, 2, 1) @ b
    else:
        values = np.multiply(a.transpose(0, 2, 1), b, order="C")
    return Band(values, first.exponent + second.exponent, low, high)
