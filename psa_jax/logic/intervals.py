"""Intervals, the states of a real variable, and the cuts between them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple


class Cut(NamedTuple):
    """The gap just below a threshold, or just above it. Cuts sort as they lie on the line."""

    threshold: float
    above: bool


@dataclass(frozen=True, slots=True, repr=False)
class Interval:
    """The real numbers between two ends, each of which may be included.

    >>> adult = Interval(18.0, math.inf, includes_low=True)
    >>> adult, 18 in adult
    ([18, inf), True)
    """

    low: float
    high: float
    includes_low: bool = False
    includes_high: bool = False

    def __contains__(self, number: float) -> bool:
        return (
            self.low < number < self.high
            or (self.includes_low and number == self.low)
            or (self.includes_high and number == self.high)
        )

    def __repr__(self) -> str:
        ends = ", ".join(repr(end).removesuffix(".0") for end in (self.low, self.high))
        return ("[" if self.includes_low else "(") + ends + ("]" if self.includes_high else ")")


def between(cuts: Iterable[Cut]) -> tuple[Interval, ...]:
    """Return the intervals into which the cuts divide the line, in ascending order."""
    ends = [Cut(-math.inf, True), *sorted(set(cuts)), Cut(math.inf, False)]
    return tuple(
        Interval(low.threshold, high.threshold, not low.above, high.above)
        for low, high in itertools.pairwise(ends)
    )


def cuts_of(intervals: Iterable[Interval]) -> tuple[Cut, ...]:
    """Return the cuts between adjacent intervals: the inverse of `between`."""
    return tuple(Cut(interval.high, interval.includes_high) for interval in intervals)[:-1]
