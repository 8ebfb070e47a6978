"""Comparisons of a real variable with numbers: the cuts they make and the intervals they pick."""

from __future__ import annotations

import bisect
from collections.abc import Iterable

from psa_jax.logic.formulas import Formula
from psa_jax.logic.intervals import Cut, cuts_of
from psa_jax.logic.messages import error_at, shorten, show, suggest
from psa_jax.logic.variables import Variable, divided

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


def real_with_thresholds(name: str, tests: Iterable[tuple[str, Formula]]) -> Variable:
    """Return a real variable whose intervals decide each comparison with a threshold."""
    whole = Variable.real(name)
    return divided(whole, [cut for test in tests for cut in cuts(whole, *test)])


def thresholds_of(variable: Variable) -> list[tuple[str, float]]:
    """Return comparisons that divide a real variable into its states."""
    return [("<=" if cut.above else "<", cut.threshold) for cut in cuts_of(variable.states)]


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
