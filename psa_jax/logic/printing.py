"""Formulas as text, with only the brackets that the grammar needs."""

from __future__ import annotations

from itertools import groupby
from typing import TYPE_CHECKING

from psa_jax.logic.operators import COMPARISONS, COUNTS, MEMBERSHIPS, NAMES, PRECEDENCE, QUANTIFIERS
from psa_jax.logic.spelling import quote, write_name, write_value

if TYPE_CHECKING:
    from psa_jax.logic.formulas import Formula


def write_formula(formula: Formula) -> str:
    """Return text that parses to the same formula."""
    return formula.fold(_write)


def _write(node: Formula, texts: list[str]) -> str:
    operator, operands = node.operator, node.operands
    if operator in NAMES:
        return write_name(node.value)
    if operator == "value":
        return write_value(node.value)
    if operator in COUNTS:
        return f"{operator}({', '.join([str(node.value), *texts])})"
    if operator == "atom":
        return f"{write_name(node.value)}({', '.join(texts)})"
    if operator in QUANTIFIERS:
        binders = (
            f"{', '.join(write_name(name) for name, _ in run)} in {write_name(domain)}"
            for domain, run in groupby(node.value, lambda pair: pair[1])
        )
        return f"{operator} {', '.join(binders)}: {texts[0]}"
    if operator in ("==", "!=") and all(side.operator in NAMES for side in operands):
        # Here a bare word may be a state of the other side, and back-quotes rule that out.
        texts = [s.value if s.operator == "word" else quote(s.value, "`") for s in operands]
        return f" {operator} ".join(texts)
    if operator in ("==", "!=") and "atom" in (side.operator for side in operands):
        texts = [
            quote(s.value, "`") if s.operator == "var" else text
            for s, text in zip(operands, texts, strict=True)
        ]
    if operator == "+":
        return _write_sum(operands, texts)
    # An operand that binds as tightly as its operator is bracketed, except after a prefix operator.
    least = PRECEDENCE[operator] + (operator not in ("~", "-"))
    texts = [
        text if PRECEDENCE[operand.operator] >= least else f"({text})"
        for operand, text in zip(operands, texts, strict=True)
    ]
    if operator == "~" and operands[0].operator in COMPARISONS | MEMBERSHIPS:
        # The grammar needs no brackets here, but a reader would take `~a == b` for `(~a) == b`.
        return f"~({texts[0]})"
    if operator in ("~", "-"):
        return operator + texts[0]
    if operator in MEMBERSHIPS:
        values = ", ".join(write_value(value.value, bare=True) for value in operands[1:])
        return f"{texts[0]} {operator} {{{values}}}"
    return f" {operator} ".join(texts)


def _write_sum(terms: tuple[Formula, ...], texts: list[str]) -> str:
    pieces: list[str] = []
    for term, text in zip(terms, texts, strict=True):
        if PRECEDENCE[term.operator] < PRECEDENCE["+"]:
            text = f"({text})"
        if not pieces:
            pieces.append(text)
        elif term.operator == "-" and term.operands[0].operator == "*":
            pieces.append(f"- {text[2:-1]}")  # `-(2 * b)` needs no brackets as `a - 2 * b`.
        elif term.operator in ("-", "value") and text.startswith("-"):
            pieces.append(f"- {text[1:]}")
        else:
            pieces.append(f"+ {text}")
    return " ".join(pieces)
