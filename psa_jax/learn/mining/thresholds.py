"""Thresholds that a person would write, spread over the values of a column."""

from __future__ import annotations

from fractions import Fraction
from itertools import count, pairwise
from math import floor, log10

import numpy as np
from jaxtyping import Float

_MOST = float(np.finfo(float).max)


def roundest(low: float, high: float) -> float:
    """The number in (low, high] with the fewest digits, and of those the nearest to the middle.

    >>> roundest(23, 27), roundest(0.0112, 0.0234), roundest(-3, 8), roundest(0, 1)
    (25, 0.02, 0, 1)
    """
    if low < 0 <= high:
        return 0
    below, above = Fraction(repr(float(low))), Fraction(repr(float(high)))
    powers = count(floor(log10(max(abs(low), abs(high)))) + 1, -1)
    for step in (Fraction(10) ** power / part for power in powers for part in (1, 2)):
        first, last = below // step + 1, above // step
        if first <= last:
            number = step * min(max(round((below + above) / 2 / step), first), last)
            break
    if not low < float(number) <= high:  # Neighbouring floats have nothing between them.
        return float(high)
    return int(number) if number.denominator == 1 and abs(number) < 2**53 else float(number)


def round_thresholds(
    values: Float[np.ndarray, " rows"], weights: Float[np.ndarray, " rows"], bins: int
) -> tuple[float, ...]:
    """Ascending thresholds t, for `x < t`, that cut the values into about so many equal bins.

    A value that fills a bin by itself gets its own, and the other bins go to the remaining values.

    >>> round_thresholds(np.arange(18.0, 78.0), np.ones(60), 3)
    (30, 50, 70)
    """
    finite = np.isfinite(values)
    distinct, position = np.unique(values[finite], return_inverse=True)
    if len(distinct) > bins:
        mass = np.bincount(position, weights[finite])
        heavy = np.zeros(len(mass), bool)
        for _ in range(3):
            share = mass[~heavy].sum() / max(bins - heavy.sum(), 1)
            heavy |= mass > share
        total = np.minimum(mass, share).cumsum()
        edges = total.searchsorted(np.linspace(0, total[-1], bins + 1))
        beside = np.flatnonzero(heavy)[:, None] + np.array([[-1, 0, 1]])
        distinct = distinct[np.unique(np.append(edges, beside).clip(0, len(mass) - 1))]
    # The shortest text of a float32 is what its owner wrote: 0.7, not 0.699999988.
    written = [float(str(value)) for value in distinct]
    # Infinities, as from a ratio with nothing below the line, get a bin of their own.
    far = min(2 * max(map(abs, written), default=0) + 1, float(np.finfo(values.dtype).max), _MOST)
    written = [-far] * bool(np.isneginf(values).any()) + written
    written += [far] * bool(np.isposinf(values).any())
    return tuple(roundest(low, high) for low, high in pairwise(written) if low < high)
