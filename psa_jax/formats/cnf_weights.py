"""The weights of literals, in the four dialects of weighted model counting."""

from __future__ import annotations

import decimal
import re
import sys
from decimal import Decimal
from typing import NamedTuple

from psa_jax.errors import ModelError, ParseError
from psa_jax.formats.dimacs import Dimacs, Line
from psa_jax.formats.numbers import token_offset
from psa_jax.logic.messages import show, suggest


class _Dialect(NamedTuple):
    """The keyword of its weight lines, and what it gives to literals that have none."""

    keyword: str
    unlisted: float
    complements: bool


DIALECTS = {
    "cachet": _Dialect("w", 0.5, complements=True),
    "competition": _Dialect("c p weight", 1.0, complements=True),
    "2020": _Dialect("w", 1.0, complements=False),
    "minic2d": _Dialect("c weights", 1.0, complements=False),
}
WEIGHT_KEYWORDS = ("c p weight", "w", "c weights")
_CHOOSE = "dialect='{0}' (--dialect {0})"

_DECIMAL = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][+-]?[0-9]{1,9})?"
_WEIGHT = re.compile(rf"({_DECIMAL})(?:/({_DECIMAL}))?")
# 1 - W is taken in decimal: in floats, W = 0.99999999999999999 would leave nothing.
_EXACT = decimal.Context(prec=60, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
_SMALLEST, _LARGEST = Decimal(sys.float_info.min), Decimal(sys.float_info.max)


class Weight(NamedTuple):
    """A weight, and the word of a line that it comes from."""

    value: Decimal
    line: Line
    position: int


def known_dialect(name: object) -> str:
    """Return the key in `DIALECTS` of a name that a user gave."""
    if str(name).lower() not in DIALECTS:
        raise ModelError(f"Unknown dialect {show(name)}. {suggest(name, DIALECTS, 'dialects')}")
    return str(name).lower()


def choose_dialect(file: Dimacs) -> str:
    """Return the dialect that a file is in, as far as it changes the answer."""
    written = [keyword for keyword in WEIGHT_KEYWORDS if file.lines[keyword]]
    if not written:
        if file.kind == "wcnf":
            raise file.source.error(
                file.header or 0,
                "A 'p wcnf' file without 'w' lines may be MaxSAT, or cut off. "
                f"To count its models, give {_CHOOSE.format('2020')}.",
            )
        if file.task is None and file.kind == "cnf" and file.variables:
            file.source.tolerate(
                None,
                "The file has no weights and no 'c t mc' line. It is read with "
                f"{_CHOOSE.format('competition')}, so Z counts the models. "
                f"With {_CHOOSE.format('cachet')}, every literal weighs 0.5.",
            )
        return "competition"
    candidates = [name for keyword in written for name in _candidates(file, keyword)]
    if len(candidates) > 1 and len({_outcome(file, name) for name in candidates}) > 1:
        raise file.source.error(
            file.lines[written[-1]][0].start,
            f"These weights could be in the dialects {', '.join(dict.fromkeys(candidates))}, which "
            "give different answers. Choose one with dialect= (--dialect).",
        )
    return candidates[0]


def _candidates(file: Dimacs, keyword: str) -> list[str]:
    if keyword != "w":
        return [name for name, dialect in DIALECTS.items() if dialect.keyword == keyword]
    if file.kind != "cnf":
        return ["2020"]
    lines = [line.text.split() for line in file.lines["w"]]
    if file.task is None and all(len(w) == 2 and not w[0].startswith("-") for w in lines):
        return ["cachet"]
    return ["2020", "cachet", *(["competition"] if file.task else [])]


def _outcome(file: Dimacs, dialect: str) -> tuple[tuple[float, float], ...] | str:
    try:
        return tuple(literal_weights(file, dialect))
    except ParseError as error:
        return str(error)


def literal_weights(file: Dimacs, name: str) -> list[tuple[float, float]]:
    """Return the weights of false and true for each variable."""
    dialect = DIALECTS[name]
    keyword = next((k for k in (dialect.keyword, *WEIGHT_KEYWORDS) if file.lines[k]), "w")
    given = _listed(file) if keyword == "c weights" else _by_literal(file, keyword)
    for literal, weight in list(given.items()):
        if name == "cachet" and weight.value == -1 and literal > 0 and -literal not in given:
            given[literal] = given[-literal] = weight._replace(value=Decimal(1))
        elif -literal not in given:
            other = _EXACT.subtract(1, weight.value) if dialect.complements else Decimal(1)
            given[-literal] = weight._replace(value=other)

    forced = file.forced()
    weights = [(dialect.unlisted, dialect.unlisted)] * file.variables
    for variable in (literal for literal in given if literal > 0):
        false, true = (_float(file, k, given[k], -k in forced) for k in (-variable, variable))
        weights[variable - 1] = (false, true)
    return weights


def _float(file: Dimacs, literal: int, weight: Weight, never_holds: bool) -> float:
    if weight.value == 0 or _SMALLEST <= weight.value <= _LARGEST:
        return float(weight.value) + 0.0
    if never_holds:
        return 0.0
    fault = (
        "Negative weights are not supported."
        if weight.value < 0
        else "That is outside the range of 64-bit floats."
    )
    message = f"This gives the literal {literal} the weight {weight.value:.6g}. {fault}"
    raise file.error(weight.line, weight.position, message)


def _by_literal(file: Dimacs, keyword: str) -> dict[int, Weight]:
    given: dict[int, Weight] = {}
    for line in file.lines[keyword]:
        words = line.text.split()
        if len(words) < 2 or words[2:] not in ([], ["0"]):
            raise file.source.error(line.start, f"Expected '{keyword} LITERAL WEIGHT'.")
        (literal,) = file.literals(words[0], line.offset + token_offset(line.text, 0))
        if not literal:
            raise file.error(line, 0, "Expected a literal, not '0'.")
        weight = _weight(file, line, 1, words[1])
        if given.setdefault(literal, weight).value != weight.value:
            raise file.error(line, 0, f"The literal {literal} has another weight already.")
    return given


def _listed(file: Dimacs) -> dict[int, Weight]:
    """Read the one line of miniC2D: the weights of 1, -1, 2, -2 and so on."""
    line, *others = file.lines["c weights"]
    if others:
        raise file.source.error(others[0].start, "The file has a 'c weights' line already.")
    words = line.text.split()
    if len(words) != 2 * file.variables:
        message = f"Expected {2 * file.variables:,} weights, two a variable, not {len(words):,}."
        raise file.source.error(line.start, message)
    return {(i // 2 + 1) * (-1) ** i: _weight(file, line, i, word) for i, word in enumerate(words)}


def _weight(file: Dimacs, line: Line, position: int, word: str) -> Weight:
    if match := _WEIGHT.fullmatch(word):
        value = Decimal(match[1])
        if match[2]:
            value = _EXACT.divide(value, Decimal(match[2]))
        if value.is_finite():
            return Weight(value, line, position)
    message = f"Expected a weight such as 0.25, 1e-3 or 1/3, not {show(word)}."
    raise file.error(line, position, message)
