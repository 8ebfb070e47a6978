"""Arithmetic multiplied out into polynomials, with exact coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from fractions import Fraction

from psa_jax.logic.formulas import Formula
from psa_jax.logic.limits import MAX_COEFFICIENT_BITS, MAX_DEGREE, MAX_TERMS
from psa_jax.logic.messages import error_at, shorten
from psa_jax.logic.operators import ARITHMETIC, NAMES

Exact = int | Fraction
Terms = dict[tuple[str, ...], Exact]
"""Maps the variables of each product to its coefficient. The constant has no variables."""


def exact(number: float) -> Exact:
    """Return a number as it is written in decimal, so that 3 * 0.1 == 0.3."""
    return Fraction(repr(number)) if isinstance(number, float) else int(number)


def expand(term: Formula, check_variable: Callable[[Formula], None]) -> Terms:
    """Multiply a term out. Products and their factors come in order of first appearance."""
    rank: dict[str, int] = {}
    spent = 0

    def spend(amount: int) -> None:
        nonlocal spent
        spent += amount
        check_terms(spent, term)

    def combine(node: Formula, parts: list[Terms]) -> Terms:
        if node.operator in NAMES:
            check_variable(node)
            rank.setdefault(node.value, len(rank))
            spend(1)
            return {(node.value,): 1}
        if node.operator == "value" and not isinstance(node.value, str):
            return {(): exact(node.value)}
        if node.operator not in ARITHMETIC:
            hint = "" if node.operator == "value" else " Count with exactly, at_most or at_least."
            raise error_at(node.place, f"{shorten(str(node))} is not a number.{hint}")
        if node.operator == "-":
            return {names: -coefficient for names, coefficient in parts[0].items()}
        result = parts[0]
        for part in parts[1:]:
            if node.operator == "+":
                for names, coefficient in part.items():
                    result[names] = result.get(names, 0) + coefficient
            else:
                spend(len(result) * len(part))
                result = _multiply(result, part, rank, node)
        return result

    terms = term.fold(combine, lambda node: node.operator in ARITHMETIC)
    return {names: coefficient for names, coefficient in terms.items() if coefficient}


def check_terms(count: int, term: Formula) -> None:
    """Refuse a term that gives too many products."""
    if count > MAX_TERMS:
        raise error_at(
            term.place,
            f"Multiplied out, this has more than {MAX_TERMS:,} terms, which is the limit. "
            "Declare integer variables for the parts.",
        )


def evaluate(terms: Terms, number: float) -> Exact:
    """Return the value of a polynomial in one variable."""
    x = exact(number)
    return sum(coefficient * x ** len(names) for names, coefficient in terms.items())


def whole(terms: Terms) -> dict[tuple[str, ...], int]:
    """Scale a polynomial by the least positive factor that makes its coefficients integers."""
    scale = math.lcm(*(coefficient.denominator for coefficient in terms.values()))
    return {names: int(coefficient * scale) for names, coefficient in terms.items()}


def _multiply(left: Terms, right: Terms, rank: Mapping[str, int], node: Formula) -> Terms:
    product: Terms = {}
    for left_names, left_coefficient in left.items():
        for right_names, right_coefficient in right.items():
            names = tuple(sorted(left_names + right_names, key=rank.__getitem__))
            if len(names) > MAX_DEGREE:
                raise error_at(node.place, f"A product may have at most {MAX_DEGREE} variables.")
            coefficient = left_coefficient * right_coefficient
            bits = max(coefficient.numerator.bit_length(), coefficient.denominator.bit_length())
            if bits > MAX_COEFFICIENT_BITS:
                raise error_at(
                    node.place, f"A product may have at most {MAX_COEFFICIENT_BITS:,} bits."
                )
            product[names] = product.get(names, 0) + coefficient
    return product
