"""Finds the variables of some statements: which there are, their order and their intervals."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from psa_jax.errors import warn
from psa_jax.logic.comparisons import oriented
from psa_jax.logic.formulas import Formula
from psa_jax.logic.intervals import Cut, cuts_of
from psa_jax.logic.limits import MAX_TOTAL_STATES, MAX_VARIABLES
from psa_jax.logic.messages import Place, error_at, show
from psa_jax.logic.names import Scope, atoms, boolean_name, variable_names
from psa_jax.logic.operators import COMPARISONS, MEMBERSHIPS, NAMES
from psa_jax.logic.rules import Rule
from psa_jax.logic.statements import Declaration, RuleLine, TableLine
from psa_jax.logic.tables import Table
from psa_jax.logic.thresholds import cuts
from psa_jax.logic.variables import Variable, divided

Item = Declaration | Rule | RuleLine | Table | TableLine


class Survey(NamedTuple):
    """Statements sorted by kind, with their variables in order of first appearance.

    `declared` has the variables before the rules' thresholds divided the real ones further.
    """

    scope: dict[str, Variable]
    rules: list[Rule | RuleLine]
    tables: list[Table | TableLine]
    declared: dict[str, Variable]


def survey(items: Iterable[Item]) -> Survey:
    """Collect the variables. A name that no line declares but some line treats as one is Boolean.

    A name that is only ever compared is left out, to be refused later: it is far more often a
    missing declaration than a Boolean.
    """
    scope = _Declared()
    rules: list[Rule | RuleLine] = []
    tables: list[Table | TableLine] = []
    uses: list[str | Formula] = []
    booleans: list[str | None] = []
    for item in items:
        if isinstance(item, Declaration):
            scope.add(*item)
            uses.append(item.variable.name)
        elif isinstance(item, Rule | RuleLine):
            rules.append(item)
            found = list(atoms(item.formula))
            uses.extend(found)
            booleans.extend(map(boolean_name, found))
        else:
            tables.append(item)
            uses.extend(item.variables)
            booleans.extend(item.variables)
    for name in booleans:
        if name is not None and name not in scope:
            scope.add(Variable.boolean(name), None)
            if name.lower() in {"true", "false"} - {name}:  # the exact word takes back-quotes
                warn(
                    f"{show(name)} is taken to be a variable. The constant is written "
                    f"{name.lower()}. If you mean a variable, declare it with 'var'."
                )

    ordered: dict[str, Variable] = {}
    for use in uses:
        for name in (use,) if isinstance(use, str) else variable_names(use, scope):
            if name in scope:
                ordered[name] = scope[name]
    tabled = {name for table in tables for name in table.variables}
    for name, found_cuts in _cuts(uses, scope).items():
        # A table uses the thresholds that its variable came with.
        own = cuts_of(scope[name].states) if name in tabled else ()
        ordered[name] = divided(scope[name], [*own, *found_cuts])
    return Survey(ordered, rules, tables, scope)


class _Declared(dict[str, Variable]):
    """Variables by name, within the limits."""

    states = 0

    def add(self, variable: Variable, place: Place | None) -> None:
        if variable.name in self:
            raise error_at(place, f"Variable {show(variable.name)} is declared twice.")
        self[variable.name] = variable
        self.states += len(variable.states)
        if len(self) > MAX_VARIABLES or self.states > MAX_TOTAL_STATES:
            raise error_at(
                place,
                f"A model may have at most {MAX_VARIABLES:,} variables, "
                f"with {MAX_TOTAL_STATES:,} states between them.",
            )


def _cuts(uses: Iterable[str | Formula], scope: Scope) -> dict[str, list[Cut]]:
    found: dict[str, list[Cut]] = {name: [] for name in scope if scope[name].kind == "real"}
    tests = COMPARISONS | MEMBERSHIPS
    for use in uses if found else ():
        if isinstance(use, Formula) and use.operator in tests:
            subject, operator, others = oriented(use, scope)
            if subject.operator in NAMES and subject.value in found:
                for other in others:
                    found[subject.value] += cuts(scope[subject.value], operator, other)
    return found
