"""Text to statements and formulas, with the place of any mistake."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from psa_jax.errors import ModelError, ParseError
from psa_jax.logic.formulas import Formula
from psa_jax.logic.hints import check_characters, explain
from psa_jax.logic.limits import MAX_DEPTH, MAX_PENDING, MAX_TEXT
from psa_jax.logic.messages import Place, error_at, show
from psa_jax.logic.statements import CURRENT, Statement


def parse_formula(text: str) -> Formula:
    """Read one formula. Its names are checked only when a rule set resolves it.

    >>> print(parse_formula("not (a and b) => (c or d)"))
    ~(a & b) -> c | d
    """
    return _parse(Place(_normalise(text, None)), "formula")


def parse_statements(text: str, source: str | None = None) -> Iterator[Statement]:
    """Yield the declarations, rules and tables of a text in order."""
    for number, line in enumerate(_normalise(text, source).split("\n"), start=1):
        if line.lstrip()[:1] not in ("", "#"):
            yield from _parse(Place(line, 0, number, source), "statement")


def _normalise(text: str, source: str | None) -> str:
    if not isinstance(text, str):
        raise ModelError(f"Expected text in the rule language, not {show(text)}.")
    if len(text) > MAX_TEXT:
        raise ParseError(f"{source or 'The text'} is longer than {MAX_TEXT:,} characters.")
    return re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))


def _parse(place: Place, start: str) -> Any:
    from lark import UnexpectedCharacters, UnexpectedToken

    from psa_jax.logic.lalr import lalr_parser

    check_characters(place)
    parser = lalr_parser().parse_interactive(place.text, start)
    state = parser.parser_state
    last = None
    outer = CURRENT.set(place)
    try:
        for token in parser.lexer_thread.lex(state):
            state.feed_token(token)
            last = token
            if len(state.state_stack) > MAX_PENDING:
                raise error_at(
                    place.at(token.start_pos),
                    f"A formula may be nested at most {MAX_DEPTH} levels deep.",
                )
        return parser.feed_eof()
    except UnexpectedCharacters as error:
        offset = error.pos_in_stream
    except UnexpectedToken as error:
        offset = None if error.token.type == "$END" else error.token.start_pos
    finally:
        CURRENT.reset(outer)
    raise explain(place, offset, last, is_statement=start == "statement")
