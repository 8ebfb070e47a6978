"""Pairs of rules whose conditions can hold together while their conclusions cannot."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, product, starmap
from typing import NamedTuple

from psa_jax.learn.audit.claims import TRUE, Reading
from psa_jax.learn.audit.findings import some_of
from psa_jax.learn.audit.knowledge import Knowledge
from psa_jax.logic.conditions import All, Condition, Negation, mentions
from psa_jax.logic.spelling import write_name

# More pairs than this about the same variables are a scorecard, and make one finding.
_MOST_PAIRS = 5
_CHECK = "which rules conflict"


class _Pair(NamedTuple):
    first: Reading
    second: Reading
    because: frozenset[int] = frozenset()

    @property
    def positions(self) -> list[int]:
        return sorted((self.first.position, self.second.position))

    @property
    def premise(self) -> Condition:
        return All((self.first.premise or TRUE, self.second.premise or TRUE))

    @property
    def conditional(self) -> bool:
        """Whether both are implications."""
        return self.first.premise is not None and self.second.premise is not None

    @property
    def hard(self) -> int | None:
        """The position of the hard rule, if one of the two is."""
        return next((r.position for r in (self.first, self.second) if not r.rule.is_soft), None)

    @property
    def points(self) -> bool:
        """Whether both strengths are written as logits, which are meant to add up."""
        return self.first.rule.written_as == self.second.rule.written_as == "logit"

    @property
    def comparable(self) -> bool:
        """Whether an owner would weigh the two against each other."""
        if self.conditional:
            return self.first.rule.is_soft or self.second.rule.is_soft
        return self.hard is None and not self.points

    @property
    def strength(self) -> float:
        return min(abs(self.first.rule.logit), abs(self.second.rule.logit))


def find_conflicts(base: Knowledge, readings: list[Reading], known: set[tuple[int, int]]) -> None:
    """Report the conflicts among some rules, but for the pairs that are already `known`."""
    readings = [reading for reading in readings if reading.rule.logit != 0]
    topics: dict[tuple[frozenset[str], int | None, bool], list[_Pair]] = defaultdict(list)
    for pair in _rivals(base, readings):
        if tuple(pair.positions) not in known:
            names = frozenset(mentions(All((pair.first.conclusion, pair.second.conclusion))))
            with base.attempt(_CHECK, pair.positions):
                if _collide(base, pair.first, pair.second):
                    topics[names, pair.hard, pair.points].append(pair)

    for (names, _, points), pairs in topics.items():
        one_by_one = len(pairs) <= _MOST_PAIRS and not points
        for group in [[pair] for pair in pairs] if one_by_one else [pairs]:
            _report(base, group, names)


def _collide(base: Knowledge, first: Reading, second: Reading) -> bool:
    """Whether two rules with rival conclusions can apply at once."""
    if first.premise is None and second.premise is None:
        return True
    if first.premise is not None and second.premise is not None:
        return _meet(base, first.premise, second.premise)
    # An implication is an exception to a base rate, unless that also favours its firing.
    plain, implication = (first, second) if first.premise is None else (second, first)
    return not _meet(base, plain.conclusion, Negation(implication.premise or TRUE))


def _meet(base: Knowledge, first: Condition, second: Condition) -> bool:
    if base.signature(first) & base.signature(second):
        return True
    return base.ask(All((first, second))).state is not None


def _rivals(base: Knowledge, readings: list[Reading]) -> Iterator[_Pair]:
    """The pairs whose conclusions can each hold, but not together."""
    by_conclusion: dict[Condition, list[Reading]] = defaultdict(list)
    for reading in readings:
        by_conclusion[reading.conclusion].append(reading)
    conclusions = []
    for conclusion, group in by_conclusion.items():
        with base.attempt(_CHECK, (reading.position for reading in group)):
            if base.possible(conclusion).state is not None:
                conclusions.append((conclusion, base.signature(conclusion), group))
    for (one, these, firsts), (other, those, seconds) in combinations(conclusions, 2):
        if these & those:
            continue
        pairs = [pair for pair in starmap(_Pair, product(firsts, seconds)) if pair.comparable]
        because = None
        with base.attempt(_CHECK, (i for pair in pairs for i in pair.positions)):
            if pairs and (answer := base.ask(both := All((one, other)))).state is None:
                because, _ = base.shrunk(both, answer.reasons)
        if because is not None:
            yield from (pair._replace(because=because) for pair in pairs)


def _report(base: Knowledge, pairs: list[_Pair], names: frozenset[str]) -> None:
    worst = max(pairs, key=lambda pair: pair.strength)
    everyone = sorted({position for pair in pairs for position in pair.positions})
    if len(pairs) > 1:
        about = some_of([write_name(name) for name in base.problem.index if name in names])
        outcome = "Their logits add up" if worst.hard is None else f"Rule {worst.hard} wins"
        message = (
            f"{len(pairs):,} pairs of these rules can fire together and disagree about {about}. "
            f"{outcome}. The first two are the strongest pair."
        )
    elif not worst.conditional:
        message = "What these rules favour cannot hold together."
    else:
        message = "These rules can fire together, but their conclusions cannot both hold."
    witness = None
    with base.attempt(_CHECK, worst.positions):
        witness = base.possible(worst.premise).state if worst.conditional else None
    base.report(
        "conflict",
        "note" if worst.points else "warning",
        message,
        [*worst.positions, *everyone],
        worst.because,
        base.names(worst.positions),
        witness,
    )
