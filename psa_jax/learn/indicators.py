"""Whether conditions hold in encoded rows, on the host and with no plan."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from psa_jax.logic import Table
from psa_jax.logic.conditions import Condition, Member, Negation, Parity, Polynomial
from psa_jax.planning import Problem
from psa_jax.planning.truth import count_limits

# The codes of each variable, with -1 for a blank. The columns broadcast against one another.
Columns = Sequence[Int[np.ndarray, "*#rows"]] | Int[np.ndarray, "variables *rows"]


class Truth(NamedTuple):
    """Bounds on a condition's truth in each row: equal where its variables are observed."""

    surely: Bool[np.ndarray, "*#rows"]
    possibly: Bool[np.ndarray, "*#rows"]


def members(states: int, size: int) -> Bool[np.ndarray, " size"]:
    """Which of so many states are in a bit set."""
    packed = np.frombuffer(states.to_bytes(size // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=size, bitorder="little").view(bool)


def truth(problem: Problem, condition: Condition, columns: Columns) -> Truth:
    """Kleene's three-valued truth of a condition."""
    match condition:
        case Member(variable, states):
            i = problem.index[variable]
            inside = members(states, problem.sizes[i])
            bounds = np.append(inside, inside.all()), np.append(inside, inside.any())
            return Truth(*(bound[columns[i]] for bound in bounds))
        case Negation(operand):
            surely, possibly = truth(problem, operand, columns)
            return Truth(~possibly, ~surely)
        case Polynomial():
            return _arithmetic(problem, condition, columns)
    fewest = most = np.zeros((), np.int32)
    for operand in condition.operands:
        surely, possibly = truth(problem, operand, columns)
        fewest, most = fewest + surely, most + possibly
    if isinstance(condition, Parity):
        odd = fewest % 2 == 1
        return Truth(odd & (fewest == most), odd | (fewest < most))
    low, high = count_limits(condition)
    return Truth((low <= fewest) & (most <= high), (low <= most) & (fewest <= high))


def state_values(problem: Problem, name: str) -> Sequence[int]:
    """The integer that each state of a variable stands for in arithmetic."""
    variable = problem.variables[problem.index[name]]
    return variable.states if variable.kind == "integer" else range(len(variable.states))


def table_logs(problem: Problem, table: Table, columns: Columns) -> Float[np.ndarray, "*#rows"]:
    """The log of a table's entry in each row, and zero where one of its variables is blank."""
    cell = tuple(columns[problem.index[name]] for name in table.variables)
    with np.errstate(divide="ignore"):
        return np.where(_observed(cell), np.log(table.values[cell]), 0)


def _observed(columns: Iterable[np.ndarray]) -> Bool[np.ndarray, "*#rows"]:
    return reduce(np.minimum, columns, np.zeros((), np.int32)) >= 0


def _arithmetic(problem: Problem, condition: Polynomial, columns: Columns) -> Truth:
    values = {name: state_values(problem, name) for _, term in condition.terms for name in term}
    largest = {name: max(1, *map(abs, states)) for name, states in values.items()}
    reach = sum(abs(w) * math.prod(largest[name] for name in term) for w, term in condition.terms)
    dtype = np.int64 if max([reach, *largest.values()]) < 2**62 else object
    codes = {name: columns[problem.index[name]] for name in values}
    numbers = {name: np.array(values[name], dtype)[codes[name]] for name in values}
    total = sum(w * math.prod(numbers[name] for name in term) for w, term in condition.terms)
    bound = condition.bound
    holds = np.asarray(total == bound if condition.relation == "==" else total <= bound, bool)
    known = _observed(codes.values())
    return Truth(holds & known, holds | ~known)
