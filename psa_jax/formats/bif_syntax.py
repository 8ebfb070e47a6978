"""The blocks of a BIF file, as written.

Writers put names without quotes that hold spaces, brackets and even commas, so where a name ends
cannot be told from the text alone. Lists are therefore kept whole here, and `splits` offers the
ways to divide one to the reader, which knows what to expect.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from psa_jax.errors import PSAError
from psa_jax.formats.source import Source
from psa_jax.logic.messages import show

_QUOTED = r'"[^"\n]*"'
_COMMENT = r"//[^\n]*|/\*(?s:.*?)\*/"
_GAP = re.compile(rf"(?:[\s;]+|{_COMMENT})*+")
_WORD = re.compile(r"\w+|\S")
_QUOTED_OR_COMMENT = re.compile(rf"({_QUOTED})|{_COMMENT}")
_UP_TO_A_MARK = re.compile(rf'(?:[^{{}};"/]++|{_QUOTED}|{_COMMENT}|"|/(?!\*))*+')
# A property is free text, in which `//` starts no comment.
_PROPERTY = re.compile(rf'(?:[^;"]++|{_QUOTED}|")*+;')
_TYPE = re.compile(r"\s*discrete\s*\[\s*([0-9]{1,18})\s*\]\s*", re.IGNORECASE)
_NAME = re.compile(rf"{_QUOTED}|[^\s,]+")
_PIECES = {
    False: re.compile(rf"(?:{_QUOTED}|[^,])++"),
    True: re.compile(rf"(?:{_QUOTED}|[(\[][^()\[\]]*+[)\]]|[^,])++"),
}


class Span(NamedTuple):
    """Some text with its comments blanked, and where it starts."""

    text: str
    offset: int


class VariableBlock(NamedTuple):
    """`variable NAME { type discrete [COUNT] {STATES}; }`"""

    name: Span
    size: int
    states: Span


class ProbabilityBlock(NamedTuple):
    """`probability (SCOPE) { LINE; ... }`"""

    scope: Span
    lines: list[Span]


def read_blocks(source: Source) -> Iterator[VariableBlock | ProbabilityBlock]:
    """Yield the variables and probabilities of a file in order."""
    scanner = _Scanner(source)
    while word := scanner.word():
        if word not in ("network", "variable", "probability"):
            hint = " XMLBIF is not read: export plain BIF." if word == "<" else ""
            raise scanner.unexpected("'network', 'variable' or 'probability'", hint)
        scanner.offset += len(word)
        head = scanner.up_to("{")
        if word == "variable":
            yield _variable(scanner, head)
        elif word == "probability":
            yield ProbabilityBlock(head, [scanner.up_to(";") for _ in scanner.statements()])
        elif any(scanner.statements()):
            raise scanner.unexpected("'property' or '}'")


def splits(text: str) -> Iterator[list[str]]:
    """Yield the ways to read a list of names, the likeliest first.

    >>> [names for names in splits("low risk, (0, 1]") if len(names) == 2]
    [['low risk', '(0, 1]']]
    """
    text = text.strip()
    if "," in text:
        for brackets in (False, True):
            pieces = _PIECES[brackets].findall(text)
            if not any(piece.count('"') > 2 for piece in pieces):
                yield [unquoted(piece) for piece in pieces if piece.strip()]
    yield [unquoted(name) for name in _NAME.findall(text)]
    if text:
        yield [unquoted(text)]


def unquoted(name: str) -> str:
    """Return a name without the spaces and quotes around it."""
    name = name.strip()
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == '"' else name


def _variable(scanner: _Scanner, name: Span) -> VariableBlock:
    found = None
    for word in scanner.statements():
        if word != "type" or found is not None:
            raise scanner.unexpected("'type'" if found is None else "'property' or '}'")
        scanner.offset += len(word)
        if scanner.word() != "discrete":
            raise scanner.unexpected("'discrete'", " No other type of variable is read.")
        kind = scanner.up_to("{")
        if not (match := _TYPE.fullmatch(kind.text)):
            raise scanner.source.error(kind.offset, "Expected 'discrete [ NUMBER OF STATES ]'.")
        found = VariableBlock(name, int(match[1]), scanner.up_to("}"))
    if found is None:
        raise scanner.source.error(name.offset, "This variable has no 'type' line.")
    return found


class _Scanner:
    def __init__(self, source: Source) -> None:
        self.source, self.offset = source, 0

    def word(self) -> str:
        """Move to the next word or mark, and return it in lower case. At the end it is empty."""
        self.offset = self._end_of(_GAP)
        self._check_comment()
        return self.source.text[self.offset : self._end_of(_WORD)].lower()

    def statements(self) -> Iterator[str]:
        """Stop at each statement of a block other than a property, and then leave the block."""
        while (word := self.word()) != "}":
            if not word:
                raise self.source.cut_off("the '}' of its last block")
            if word != "property":
                yield word
            elif match := _PROPERTY.match(self.source.text, self.offset):
                self.offset = match.end()
            else:
                raise self.source.cut_off("the ';' of its last property")
        self.offset += 1

    def up_to(self, mark: str) -> Span:
        """Take everything before a mark, and the mark."""
        start, self.offset = self.offset, self._end_of(_UP_TO_A_MARK)
        self._check_comment()
        if not self.source.text.startswith(mark, self.offset):
            raise self.unexpected(repr(mark))
        text = self.source.text[start : self.offset]
        if "/" in text:
            text = _QUOTED_OR_COMMENT.sub(lambda match: match[1] or " " * len(match[0]), text)
        self.offset += 1
        visible = text.lstrip()
        return Span(visible, start + len(text) - len(visible))

    def unexpected(self, expected: str, hint: str = "") -> PSAError:
        found = self.source.text[self.offset : self._end_of(_WORD)]
        if not found:
            return self.source.cut_off(expected)
        return self.source.error(self.offset, f"Expected {expected}, not {show(found)}.{hint}")

    def _check_comment(self) -> None:
        if self.source.text.startswith("/*", self.offset):
            raise self.source.error(self.offset, "This comment is never closed.")

    def _end_of(self, pattern: re.Pattern[str]) -> int:
        match = pattern.match(self.source.text, self.offset)
        return match.end() if match else self.offset
