"""Comparisons of a real variable with numbers: the cuts they make and the intervals they pick."""

from __future__ import annotations

import bisect

from psa_jax.logic.formulas import Formula
from psa_jax.logic.intervals import Cut
from psa_jax.logic.messages import error_at, shorten, show, suggest
from psa_jax.logic.variables import Variable

# For each comparison with a threshold: does it cut above the threshold, below it, or both?
_CUTS_ABOVE = {"<": [False], ">=": [False], "<=": [True], ">": [True]}


def cuts(variable: Variable, operator: str, threshold: Formula) -> list[Cut]:
    """Return the cuts, in ascending order, that decide `variable <operator> threshold`."""
    if threshold.operator != "value" or type(threshold.value) not in (int, float):
        raise error_at(
            threshold.place,
            f"The real variable {show(variable.name)} can only be compared with a number, "
            f"not with {shorten(str(threshold))}.",
        )
    if float(threshold.value) != threshold.value:
        raise error_at(threshold.place, f"No 64-bit float equals the threshold {threshold}.")
    return [Cut(float(threshold.value), a) for a in _CUTS_ABOVE.get(operator, [False, True])]


def intervals_where(variable: Variable, operator: str, threshold: Formula) -> int:
    """Return the bit mask of the states in which `variable <operator> threshold` holds."""
    below = [_intervals_below(variable, c, threshold) for c in cuts(variable, operator, threshold)]
    states = below[0] if len(below) == 1 else below[0] ^ below[1]
    return states ^ ((1 << len(variable.states)) - 1) if operator in (">", ">=", "!=") else states


def _intervals_below(variable: Variable, cut: Cut, threshold: Formula) -> int:
    index = bisect.bisect_left(variable.states, cut, key=lambda s: Cut(s.high, s.includes_high))
    interval = variable.states[index]
    if (interval.high, interval.includes_high) != cut:
        raise error_at(
            threshold.place,
            f"This comparison with {threshold} splits the state {interval} of "
            f"{show(variable.name)}, and the rules say nothing of what lies inside a state. "
            f"{suggest(None, variable.states, 'states')}",
        )
    return (2 << index) - 1
