"""Comparisons and memberships as conditions."""

from __future__ import annotations

import bisect
import functools
import operator as op
from collections.abc import Sequence
from dataclasses import dataclass

from psa_jax.errors import EvidenceError
from psa_jax.logic.arithmetic import Terms, check_terms, evaluate, exact, expand, whole
from psa_jax.logic.conditions import All, Condition, Member, Negation, Polynomial, Some
from psa_jax.logic.formulas import Formula, minus
from psa_jax.logic.messages import error_at, shorten, show
from psa_jax.logic.names import Scope, look_up, sides
from psa_jax.logic.operators import MEMBERSHIPS, NAMES
from psa_jax.logic.spelling import write_name, write_value
from psa_jax.logic.thresholds import intervals_where
from psa_jax.logic.variables import Variable, find_state, has_state, is_ascending, is_numeric

TRUE, FALSE = All(()), Some(())

_TESTS = {"==": op.eq, "<": op.lt, "<=": op.le, ">": op.gt, ">=": op.ge}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


def oriented(atom: Formula, scope: Scope) -> tuple[Formula, str, Sequence[Formula]]:
    """Return a comparison or membership as subject, operator and what the subject is tested on."""
    subject, *others = sides(atom, scope)
    if atom.operator in MEMBERSHIPS:
        return subject, "==" if atom.operator == "in" else "!=", others
    if subject.operator == "value" and others[0].operator in NAMES:
        return others[0], _MIRRORED[atom.operator], [subject]
    return subject, atom.operator, others


@dataclass(frozen=True)
class Comparer:
    """Resolves comparisons against some variables. In a query no more can be declared."""

    scope: Scope
    can_declare: bool

    def variable(self, name: Formula) -> Variable:
        """Return the variable that a name stands for."""
        return look_up(name, self.scope, can_declare=self.can_declare)

    def negate(self, condition: Condition) -> Condition:
        """Return the opposite condition, without a Negation where there is a plainer form."""
        match condition:
            case Member(name, states):
                return Member(name, states ^ ((1 << len(self.scope[name].states)) - 1))
            case Negation(operand):
                return operand
            case All(()):
                return FALSE
            case Some(()):
                return TRUE
        return Negation(condition)

    def compare(self, atom: Formula) -> Condition:
        """Return the condition of a comparison or a membership."""
        subject, operator, others = oriented(atom, self.scope)
        if operator == "!=":
            return self.negate(self._any(subject, "==", others))
        return self._any(subject, operator, others)

    def _any(self, subject: Formula, operator: str, others: Sequence[Formula]) -> Condition:
        if subject.operator in NAMES:
            self.variable(subject)
        elif len(others) != 1:
            check_terms(len(expand(subject, self._check_numeric)) * len(others), subject)
        options = [self._compare(subject, operator, other) for other in others]
        if len(options) == 1:
            return options[0]
        members = [option for option in options if isinstance(option, Member)]
        if members:
            states = functools.reduce(op.or_, (member.states for member in members))
            return Member(members[0].variable, states)
        return TRUE if TRUE in options else Some(tuple(o for o in options if o != FALSE))

    def _compare(self, left: Formula, operator: str, right: Formula) -> Condition:
        if left.operator in NAMES:
            variable = self.variable(left)
            if variable.kind == "boolean" and _follows_left_arrow(right):
                raise error_at(right.place, "There is no '<-'. Turn it round: 'b -> a'.")
            if variable.kind == "real":
                return Member(variable.name, intervals_where(variable, operator, right))
            if right.operator == "value" and operator == "==":
                return Member(variable.name, _state(variable, right))
            if right.operator in NAMES:
                _check_not_a_state(variable, operator, right, self.scope)
                kinds = {variable.kind, self.variable(right).kind}
                by_state = "categorical" in kinds or (kinds == {"boolean"} and operator == "==")
                if by_state and "real" not in kinds:
                    return self._state_by_state(left, operator, right)
        difference = Formula("+", (left, minus(right)), place=left.place)
        return self._against_zero(expand(difference, self._check_numeric), operator, left)

    def _state_by_state(self, left: Formula, operator: str, right: Formula) -> Condition:
        first, second = self.variable(left), self.variable(right)
        if operator == "==":
            if {first.kind, second.kind} == {"boolean", "categorical"}:
                raise error_at(
                    right.place,
                    f"{show(first.name)} is {first.kind} and {show(second.name)} is "
                    f"{second.kind}, so they cannot be compared. Use 'a <-> x == value'.",
                )
            bits = {state: index for index, state in enumerate(second.states)}
            matches = [1 << bits[state] if state in bits else 0 for state in first.states]
        else:
            self._check_numeric(left)
            self._check_numeric(right)
            matches = [
                _states_where(second, {(): exact(state), (second.name,): -1}, operator)
                for state in first.states
            ]
        pairs = [(1 << index, states) for index, states in enumerate(matches) if states]
        if first is second:
            return Member(first.name, sum(own & other for own, other in pairs))
        return Some(
            tuple(
                All((Member(first.name, own), Member(second.name, other))) for own, other in pairs
            )
        )

    def _against_zero(self, terms: Terms, operator: str, node: Formula) -> Condition:
        variables = [self.scope[n] for n in dict.fromkeys(n for names in terms for n in names)]
        if not variables:
            return TRUE if _TESTS[operator](terms.get((), 0), 0) else FALSE
        if len(variables) == 1:
            return Member(variables[0].name, _states_where(variables[0], terms, operator))
        for variable in variables:
            if variable.kind == "categorical":
                raise error_at(
                    node.place,
                    "Arithmetic over several variables needs integer or Boolean ones, "
                    f"but the states of {show(variable.name)} are not all integers.",
                )
        sign = -1 if operator in (">", ">=") else 1
        integers = whole(terms)
        bound = -sign * integers.pop((), 0) - (operator in ("<", ">"))
        products = tuple((sign * coefficient, names) for names, coefficient in integers.items())
        return Polynomial(products, "==" if operator == "==" else "<=", bound)

    def _check_numeric(self, name: Formula) -> None:
        variable = self.variable(name)
        if variable.kind == "real":
            raise error_at(
                name.place,
                f"The real variable {show(variable.name)} can only be compared with a number, "
                f"as in '{write_name(variable.name)} < 25'.",
            )
        if not is_numeric(variable):
            raise error_at(
                name.place,
                f"The states of {show(variable.name)} are not numbers, so they have no order or "
                "arithmetic. Use '==', '!=' or 'in {a, b}'.",
            )


def _follows_left_arrow(term: Formula) -> bool:
    """Tell whether the term is the `-b` of `a <- b`, which would pass as `a < -b`."""
    if term.operator != "-" or term.place is None:
        return False
    return term.place.text.startswith("<-", term.place.offset - 1)


def _check_not_a_state(variable: Variable, operator: str, name: Formula, scope: Scope) -> None:
    """Explain an unknown variable on the right that was meant as a state of the left side."""
    if name.value in scope or not has_state(variable, name.value):
        return
    if operator == "==":
        hint = f"Write it as the string {shorten(write_value(name.value))}."
    else:
        hint = "Such states have no order: use '==', '!=' or 'in {a, b}'."
    raise error_at(
        name.place,
        f"{show(name.value)} is no variable but a state of {show(variable.name)}. {hint}",
    )


def _state(variable: Variable, value: Formula) -> int:
    """Return the bit of the state that a value means. A number out of range has none."""
    if is_numeric(variable) and type(value.value) in (int, float):
        index = find_state(variable, value.value)
        return 0 if index is None else 1 << index
    try:
        return 1 << variable.index(value.value)
    except EvidenceError as error:
        raise error_at(value.place, str(error)) from None


def _states_where(variable: Variable, terms: Terms, operator: str) -> int:
    """Return the bit mask of the states at which `polynomial <operator> 0`."""

    def holds(state: float) -> bool:
        return _TESTS[operator](evaluate(terms, state), 0)

    states = variable.states
    if is_ascending(variable) and max(map(len, terms)) == 1:
        if operator == "==":
            return _states_where(variable, terms, "<=") & _states_where(variable, terms, ">=")
        # A straight line crosses zero once, so the states fall into two runs.
        starts_true = holds(states[0])
        first_run = (1 << bisect.bisect(states, False, key=lambda s: holds(s) != starts_true)) - 1
        return first_run if starts_true else first_run ^ ((1 << len(states)) - 1)
    return int("".join("01"[holds(state)] for state in reversed(states)), 2)
