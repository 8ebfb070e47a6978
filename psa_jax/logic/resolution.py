"""Formulas as conditions: the connectives here, the comparisons in `comparisons`."""

from __future__ import annotations

from collections.abc import Iterable

from psa_jax.logic.comparisons import FALSE, TRUE, Comparer
from psa_jax.logic.conditions import All, Condition, Count, Member, Negation, Parity, Some
from psa_jax.logic.formulas import Formula
from psa_jax.logic.messages import error_at, shorten, show
from psa_jax.logic.names import Scope, is_compound
from psa_jax.logic.operators import COUNTS, NAMES, TERMS
from psa_jax.logic.spelling import write_name, write_value


def resolve(formula: Formula, scope: Scope, *, can_declare: bool) -> Condition:
    """Return the condition that the formula holds. `can_declare` only words the errors."""
    if not formula.is_ground:
        raise error_at(
            formula.place,
            "Predicates and quantifiers need a model that declares them. Here, write an atom "
            "between back-quotes, as in `smokes(anna)`.",
        )
    comparer = Comparer(scope, can_declare)

    def combine(node: Formula, operands: list[Condition]) -> Condition:
        if not is_compound(node):
            return _term(node, comparer) if node.operator in TERMS else comparer.compare(node)
        if node.operator in COUNTS:
            low = 0 if node.operator == "at_most" else node.value
            high = len(operands) if node.operator == "at_least" else min(node.value, len(operands))
            if low > high or not operands:
                return FALSE if low > high else TRUE
            return Count(tuple(operands), low, high)
        match node.operator:
            case "~":
                return comparer.negate(operands[0])
            case "&":
                return _flat(All, operands)
            case "|":
                return _flat(Some, operands)
            case "->":
                return _flat(Some, [*map(comparer.negate, operands[:-1]), operands[-1]])
            case "^" | "!=":
                return _parity(operands, negated=False)
        # Each `<->` is an xor and a negation, and two negations cancel.
        return _parity(operands, negated=len(operands) % 2 == 0)

    return formula.fold(combine, is_compound)


def _term(node: Formula, comparer: Comparer) -> Condition:
    """Resolve a name, value or sum that stands where a formula should."""
    if node.operator in NAMES:
        variable = comparer.variable(node)
        if variable.kind == "boolean":
            return Member(variable.name, 0b10)
        test = "< 25" if variable.kind == "real" else f"== {write_value(variable.states[-1])}"
        message = (
            f"{show(variable.name)} is {variable.kind}, not Boolean. "
            f"Compare it, as in '{write_name(variable.name)} {shorten(test)}'."
        )
    elif isinstance(node.value, bool):
        return TRUE if node.value else FALSE
    elif isinstance(node.value, str):
        name = write_name(node.value) if node.place else f"var({node.value!r})"
        message = (
            f"Expected a formula, not {show(node.value)}. "
            f"A variable of that name is written {shorten(name)}."
        )
    else:
        message = f"{shorten(str(node))} is a number, not a formula. Compare it with something."
    if node.place is None:
        message += " In Python, bracket each comparison: & and | bind tighter than it."
    raise error_at(node.place, message)


def _flat(kind: type[All] | type[Some], operands: Iterable[Condition]) -> Condition:
    flat: list[Condition] = []
    for operand in operands:
        flat.extend(operand.operands if isinstance(operand, kind) else (operand,))
    return flat[0] if len(flat) == 1 else kind(tuple(flat))


def _parity(operands: Iterable[Condition], negated: bool) -> Condition:
    flat: list[Condition] = []
    for operand in operands:
        if isinstance(operand, Negation):
            operand, negated = operand.operand, not negated
        flat.extend(operand.operands if isinstance(operand, Parity) else (operand,))
    return Negation(Parity(tuple(flat))) if negated else Parity(tuple(flat))
