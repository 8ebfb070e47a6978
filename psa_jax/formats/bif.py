"""Bayesian networks in the Bayesian Interchange Format."""

from __future__ import annotations

import graphlib
import math
import re

import numpy as np
from jaxtyping import Float64

from psa_jax.formats.bif_syntax import (
    ProbabilityBlock,
    Span,
    VariableBlock,
    read_blocks,
    splits,
    unquoted,
)
from psa_jax.formats.limits import MAX_ENTRIES
from psa_jax.formats.networks import NEGATIVE_ENTRY, TOO_MANY_ENTRIES, unnormalised
from psa_jax.formats.numbers import read_numbers, token_offset
from psa_jax.formats.source import Source
from psa_jax.logic import RuleSet, Table, Variable
from psa_jax.logic.limits import MAX_TABLE_VARIABLES
from psa_jax.logic.messages import shorten, show, suggest
from psa_jax.logic.statements import placed

_BAR = re.compile(r'\A((?:"[^"\n]*"|[^|])*+)\|')
_KEYWORD = re.compile(r"(table|default)\b", re.IGNORECASE)


def read_bif(source: Source) -> RuleSet:
    """Read categorical variables, and for each a table over its parents and then itself."""
    blocks = list(read_blocks(source))
    variables: dict[str, Variable] = {}
    declared_at = {}
    for block in blocks:
        if isinstance(block, VariableBlock):
            variable = _variable(source, block)
            if variables.setdefault(variable.name, variable) is not variable:
                message = f"Variable {show(variable.name)} is declared twice."
                raise source.error(block.name.offset, message)
            declared_at[variable.name] = block.name.offset
    if not variables:
        raise source.cut_off("a variable")

    families = _families(source, [b for b in blocks if isinstance(b, ProbabilityBlock)], variables)
    for name, offset in declared_at.items():
        if name not in families:
            message = f"Variable {show(name)} has no probability block. Is the file cut off?"
            raise source.error(offset, message)
    parents = {name: [v.name for v in family.parents] for name, family in families.items()}
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        message = f"The network has a cycle: {shorten(' -> '.join(cycle))}."
        raise source.error(families[cycle[0]].offset, message) from None

    tables = [family.table() for family in families.values()]
    for table, family in zip(tables, families.values(), strict=True):
        if fault := unnormalised(table.values):
            source.tolerate(family.offset, fault)
            break
    return RuleSet((), variables.values(), tables)


def _variable(source: Source, block: VariableBlock) -> Variable:
    name = unquoted(block.name.text)
    if not block.name.text:
        raise source.error(block.name.offset, "This variable has no name.")
    readings = list(splits(block.states.text))
    # A list with commas is never one state: more likely its count is wrong.
    for states in readings if "," not in block.states.text else readings[:-1]:
        if len(states) == block.size:
            return placed(source.place(block.states.offset), Variable.categorical, name, states)
    raise source.error(
        block.states.offset,
        f"Variable {show(name)} should have {block.size:,} states, but lists {len(readings[0]):,}.",
    )


def _families(
    source: Source, blocks: list[ProbabilityBlock], variables: dict[str, Variable]
) -> dict[str, _Family]:
    families: dict[str, _Family] = {}
    entries = 0
    for block in blocks:
        child, *parents = _scope(source, block.scope, variables)
        family = _Family(source, block, child, parents)
        if families.setdefault(child.name, family) is not family:
            message = f"Variable {show(child.name)} has a probability block already."
            raise source.error(family.offset, message)
        entries += math.prod(family.shape)
        if entries > MAX_ENTRIES:
            raise source.error(family.offset, TOO_MANY_ENTRIES)
    return families


def _scope(source: Source, span: Span, variables: dict[str, Variable]) -> list[Variable]:
    """Read `(child | parent, parent)`, or the same without the bar or the commas."""
    text = span.text.rstrip()
    readings = list(filter(None, splits(_BAR.sub(r"\1,", text[1:-1]))))
    if text[:1] + text[-1:] != "()" or not readings:
        raise source.error(span.offset, "Expected '( CHILD )' or '( CHILD | PARENT, PARENT )'.")
    names = min(readings, key=lambda r: sum(name not in variables for name in r) / len(r))
    if not all(name in variables for name in names):
        unknown = next(name for name in names if name not in variables)
        raise source.error(
            span.offset + max(0, text.find(unknown)),
            f"Unknown variable {show(unknown)}. {suggest(unknown, variables, 'variables')}",
        )
    if len(set(names)) < len(names):
        raise source.error(span.offset, "This table names a variable more than once.")
    if len(names) > MAX_TABLE_VARIABLES:
        message = f"A table may have at most {MAX_TABLE_VARIABLES} variables."
        raise source.error(span.offset, message)
    return [variables[name] for name in names]


class _Family:
    """A variable with its parents, and the lines that fill its table."""

    def __init__(
        self, source: Source, block: ProbabilityBlock, child: Variable, parents: list[Variable]
    ) -> None:
        self._source, self._lines, self._child = source, block.lines, child
        self.offset, self.parents = block.scope.offset, parents
        self.shape = [len(variable.states) for variable in (*parents, child)]

    def table(self) -> Table:
        size, rows = self.shape[-1], math.prod(self.shape[:-1])
        values, given, default = np.empty((rows, size)), np.zeros(rows, bool), None
        positions = [{state: i for i, state in enumerate(v.states)} for v in self.parents]
        for line in self._lines:
            keyword = _KEYWORD.match(line.text)
            if keyword and keyword[0].lower() == "default":
                if default is not None:
                    raise self._source.error(line.offset, "This table has a default already.")
                default = self._numbers(line, keyword.end(), size)
                continue
            where: slice | int
            if keyword:  # The child runs slowest here.
                where = slice(None)
                entries = self._numbers(line, keyword.end(), size * rows).reshape(size, rows).T
            elif line.text.startswith("(") and (end := line.text.rfind(")")) > 0:
                where = self._row(Span(line.text[1:end], line.offset + 1), positions)
                entries = self._numbers(line, end + 1, size)
            else:
                message = "Expected 'table', 'default' or '( STATES OF THE PARENTS )'."
                raise self._source.error(line.offset, message)
            if given[where].any():
                raise self._source.error(line.offset, "This repeats a row that is given above.")
            values[where], given[where] = entries, True
        if default is not None:
            values[~given] = default
        elif not given.all():
            missing = np.unravel_index(given.argmin(), self.shape[:-1])
            states = ", ".join(v.states[i] for v, i in zip(self.parents, missing, strict=True))
            lacks = f"the row {show(f'({states})')}" if self.parents else "its numbers"
            message = f"The table of {show(self._child.name)} lacks {lacks}."
            raise self._source.error(self.offset, message)
        names = [variable.name for variable in (*self.parents, self._child)]
        return Table(names, values.reshape(self.shape), self._child.name)

    def _row(self, span: Span, positions: list[dict[str, int]]) -> int:
        fault = None
        for states in (r for r in splits(span.text) if len(r) == len(self.parents)):
            row = 0
            for state, parent, position in zip(states, self.parents, positions, strict=True):
                if state not in position:
                    fault = fault or (state, parent)
                    break
                row = row * len(position) + position[state]
            else:
                return row
        if fault is None:
            message = f"Expected one state for each of the {len(self.parents)} parents."
            raise self._source.error(span.offset, message)
        state, parent = fault
        raise self._source.error(
            span.offset + max(0, span.text.find(state)),
            f"{show(state)} is not a state of {show(parent.name)}. "
            + suggest(state, parent.states, "states"),
        )

    def _numbers(self, line: Span, start: int, count: int) -> Float64[np.ndarray, " count"]:
        text, offset = line.text[start:].replace(",", " "), line.offset + start
        numbers = read_numbers(self._source, text, offset)
        if len(numbers) != count:
            message = f"Expected {count:,} numbers here, not {len(numbers):,}."
            raise self._source.error(line.offset, message)
        if numbers.min() < 0:
            first = token_offset(text, int((numbers < 0).argmax()))
            raise self._source.error(offset + first, NEGATIVE_ENTRY)
        return numbers
