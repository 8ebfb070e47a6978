"""Rules as their owner reads them: a claim, or a condition with a conclusion."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from psa_jax.logic import Rule, RuleSet, Table, all_of
from psa_jax.logic.conditions import All, Condition, Member, Negation, Some, mentions

TRUE = All(())


class Reading(NamedTuple):
    """One rule.

    Attributes:
        holds: That its formula holds.
        premise: The left side of an implication, or None for any other rule.
        conclusion: What it favours where the premise holds: negated if its weight is negative.
    """

    position: int
    rule: Rule
    holds: Condition
    premise: Condition | None
    conclusion: Condition

    @property
    def claim(self) -> Condition:
        """What the rule favours, or demands."""
        return Negation(self.holds) if self.rule.logit < 0 else self.holds

    @property
    def names(self) -> set[str]:
        """Its variables."""
        return set(mentions(self.holds))


def read_rules(rule_set: RuleSet) -> list[Reading]:
    """Every rule, in order. `a -> b -> c` has the premise `a & b`."""
    readings = []
    for position, (rule, holds) in enumerate(zip(rule_set.rules, rule_set.conditions, strict=True)):
        premise, conclusion = None, holds
        if rule.formula.operator == "->" and rule.logit > -math.inf:
            *left, right = rule.formula.operands
            premise, conclusion = rule_set.resolve(all_of(left)), rule_set.resolve(right)
        conclusion = Negation(conclusion) if rule.logit < 0 else conclusion
        readings.append(Reading(position, rule, holds, premise, conclusion))
    return readings


def table_support(table: Table) -> Condition:
    """That a table's entry is not zero."""
    if not table.variables:
        return TRUE if table.values else Some(())
    *others, last = table.variables
    clauses = []
    for cell in np.argwhere(~table.values.all(axis=-1)).tolist():
        allowed = sum(1 << state for state in np.flatnonzero(table.values[*cell]).tolist())
        elsewhere = [Negation(Member(name, 1 << s)) for name, s in zip(others, cell, strict=True)]
        clauses.append(Some((*elsewhere, Member(last, allowed))))
    return All(tuple(clauses))


def differ(first: Condition, second: Condition) -> Condition:
    """That exactly one of two conditions holds."""
    return Some((All((first, Negation(second))), All((Negation(first), second))))
