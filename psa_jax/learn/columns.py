"""Raw columns, with text and blanks, as variables and their values."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from psa_jax.errors import EvidenceError, warn
from psa_jax.logic import Variable
from psa_jax.logic.messages import show, suggest
from psa_jax.logic.spelling import plain
from psa_jax.logic.variables import find_state
from psa_jax.model.evidence import interval_of

# Text that spells more different numbers than this is a number column. Fewer may be codes.
_MOST_CODES = 20
_FEWEST_IDENTIFIERS = 100
# A leading zero marks a code, such as a postcode.
_NUMBER = re.compile(r"\s*[+-]?(?!0\d)(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_DATE = re.compile(r"\s*(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})([ T].*)?", re.ASCII)
_TIMES = datetime.date, datetime.time, datetime.timedelta, pd.Period
# So many different words among numbers are taken for ways to write a blank.
_MOST_STRAYS = 3
# Mining sums weights in float32.
_MOST_WEIGHT = 1e30


class CellError(EvidenceError, TypeError):
    """A cell of a type that no variable can take. scikit-learn expects a TypeError for it."""


class Column(NamedTuple):
    """A variable with its numbers if it is real, and otherwise its states. Blank is NaN or -1."""

    variable: Variable
    values: Shaped[np.ndarray, " rows"]

    def states_of(self, variable: Variable) -> Int[np.ndarray, " rows"]:
        """The state of each cell, or -1, once rules have cut the variable into intervals."""
        if variable.kind != "real":
            return self.values
        return interval_of(variable, self.values, np)


def read_columns(
    frame: pd.DataFrame,
    weights: Float[np.ndarray, " rows"],
    declared: Mapping[str, Variable] | None = None,
    classes: str | None = None,
) -> list[Column]:
    """The columns of a frame, but for identifiers: text that hardly ever repeats.

    Args:
        declared: Variables that some columns must have.
        classes: A column whose few values are categories, even if they are numbers.
    """
    columns = []
    for name, cells in frame.items():
        if declared and name in declared:
            columns.append(_declared_column(declared[name], cells))
            continue
        few = name == classes and cells.nunique() <= _MOST_CODES
        column = _read_column(name, cells.astype("category") if few else cells, weights)
        if column is not None:
            columns.append(column)
    return columns


def _read_column(name: str, cells: pd.Series, weights: np.ndarray) -> Column | None:
    """Truth values, or 0 and 1, make a Boolean; other numbers a real; all else categories."""
    if cells.dtype.kind in "iuf":
        return _number_column(name, _numbers(cells))
    if holds_dates(cells):
        raise CellError(f"The column {show(name)} holds dates or times. Turn it into numbers.")
    position, distinct = _distinct(name, cells)
    known = [value for value in distinct if value is not None]
    is_category = isinstance(cells.dtype, pd.CategoricalDtype)
    if not is_category and len(known) > _MOST_CODES:
        _warn_of_lost_order(name, known)
    if known and (all(isinstance(value, bool) for value in known) or set(known) == {0, 1}):
        variable = Variable.boolean(name)
    elif not known or (not is_category and _are_numbers(known)):
        return _number_column(name, _spelled_numbers(distinct)[position])
    elif len(known) > max(_FEWEST_IDENTIFIERS, weights[position >= 0].clip(1).sum() / 2):
        return None
    else:
        states = list(dict.fromkeys(map(as_state, known)))
        if not is_category:
            states.sort(key=lambda state: (isinstance(state, str), state))
        variable = Variable.categorical(name, states)
    return Column(variable, _states(variable, distinct)[position])


def holds_dates(cells: pd.Series) -> bool:
    """Whether a column has dates or times, other than as the categories that its owner chose."""
    if cells.dtype.kind != "O" or isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.dtype.kind in "mM"
    return any(isinstance(cell, _TIMES) for cell in cells.dropna().iloc[:1])


def _warn_of_lost_order(name: str, values: list[Any]) -> None:
    """Numbers and dates that stay text are categories, or an identifier, and get no thresholds."""
    words = [value for value in values if isinstance(value, str) and not _NUMBER.fullmatch(value)]
    if len(words) == len(values) and all(map(_DATE.fullmatch, words)):
        advice = "Turn its dates into numbers, or leave it out."
    elif 0 < len(words) <= _MOST_STRAYS and not re.search(r"\d", "".join(words)):
        advice = f"It has {', '.join(map(show, words))} among its numbers: make those cells blank."
    else:
        return
    message = f"The column {show(name)} is read as text, so no rule can put a threshold on it."
    warn(f"{message} {advice}")


def _number_column(name: str, numbers: Float[np.ndarray, " rows"]) -> Column:
    zero, one = numbers == 0, numbers == 1
    if zero.any() and one.any() and (zero | one | np.isnan(numbers)).all():
        return Column(Variable.boolean(name), np.where(zero | one, one, -1))
    return Column(Variable.real(name), numbers)


def _declared_column(variable: Variable, cells: pd.Series) -> Column:
    states, unknown = read_states(variable, cells)
    if unknown:
        hint = suggest(unknown[0], variable.states, "declared values")
        raise EvidenceError(f"The column {show(variable.name)} holds {show(unknown[0])}. {hint}")
    if variable.kind != "real":
        return Column(variable, states)
    if cells.dtype.kind in "iuf":
        return Column(Variable.real(variable.name), _numbers(cells))
    position, distinct = _distinct(variable.name, cells)
    return Column(Variable.real(variable.name), _spelled_numbers(distinct)[position])


def read_states(variable: Variable, cells: pd.Series) -> tuple[Int[np.ndarray, " rows"], list[Any]]:
    """The state of each cell, or -1; and the values that are no state, which get -1 too."""
    if variable.kind == "real" and cells.dtype.kind in "iuf":
        return Column(variable, _numbers(cells)).states_of(variable), []
    position, distinct = _distinct(variable.name, cells)
    states = _states(variable, distinct)
    unknown = [v for v, state in zip(distinct, states, strict=True) if state < 0 and v is not None]
    if unknown and variable.kind == "real":
        row = cells.index[position == distinct.index(unknown[0])][0]
        raise EvidenceError(
            f"Row {row}: the column {show(variable.name)} needs a number, not {show(unknown[0])}."
        )
    return states[position], unknown


def read_weights(weights: Any, rows: int) -> Float[np.ndarray, " rows"]:
    """Sample weights, each of which counts its row so many times."""
    try:
        given = np.asarray(1.0 if weights is None else weights, np.float64)
    except (TypeError, ValueError):
        raise EvidenceError(f"sample_weight must be numbers, not {show(weights)}.") from None
    if given.shape not in ((), (rows,)):
        raise EvidenceError(
            f"sample_weight has the shape {given.shape}, but there are {rows} rows."
        )
    for row in np.flatnonzero(~((given >= 0) & (given <= _MOST_WEIGHT)))[:1]:
        raise EvidenceError(
            f"Row {row}: sample_weight is {given.flat[row]}, but must be a number that is not "
            f"negative and at most {_MOST_WEIGHT:g}."
        )
    if not (rows and given.any()):
        raise EvidenceError("There are no rows to learn from, or every sample weight is zero.")
    return np.broadcast_to(given, rows)


def as_state(value: Any) -> Any:
    """A value as the rule language can write it. What it has no spelling for becomes text."""
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return value if isinstance(value, str) or type(value) is int else str(value)


def _numbers(cells: pd.Series) -> Float[np.ndarray, " rows"]:
    if isinstance(cells.dtype, pd.SparseDtype):
        cells = cells.sparse.to_dense()
    # Thresholds are compared in the column's own precision, as evidence is.
    own = getattr(cells.dtype, "numpy_dtype", cells.dtype) if cells.dtype.kind == "f" else float
    if isinstance(cells.dtype, np.dtype):
        return cells.to_numpy(own)
    return cells.to_numpy(own, na_value=np.nan)


def _spelled_numbers(values: list[Any]) -> Float[np.ndarray, " values"]:
    # By way of Decimal, an integer past the range of floats is an infinity, as its text would be.
    exact = (Decimal(value) if isinstance(value, int) else value for value in values)
    return np.array([math.nan if value is None else float(value) for value in exact])


def _distinct(name: str, cells: pd.Series) -> tuple[Int[np.ndarray, " rows"], list[Any]]:
    """The position of each cell among the distinct values. Blanks are None, as the last is."""
    if cells.dtype.kind in "cmM":
        raise CellError(
            f"The column {show(name)} has the type {cells.dtype}. Turn it into numbers or text."
        )
    try:
        position, distinct = pd.factorize(cells.array, isinstance(cells.dtype, pd.CategoricalDtype))
    except TypeError as error:
        raise CellError(
            f"In the column {show(name)}, each argument must be a string or a number: {error}."
        ) from None
    values = (
        value if type(value) is str else plain(value) for value in np.asarray(distinct, object)
    )
    return position, [None if isinstance(v, str) and not v.strip() else v for v in values] + [None]


def _are_numbers(values: list[Any]) -> bool:
    text = [value for value in values if not isinstance(value, Real | Decimal)]
    if text and len(values) <= _MOST_CODES:
        return False
    return all(isinstance(value, str) and _NUMBER.fullmatch(value) for value in text)


def _states(variable: Variable, values: list[Any]) -> Int[np.ndarray, " values"]:
    exact = {state: i for i, state in enumerate(variable.states) if type(state) is str}

    def state(value: Any) -> int:
        if value in exact:
            return exact[value]
        found = None if value is None else find_state(variable, value)
        if found is None and value is not None:
            found = find_state(variable, as_state(value))
        return -1 if found is None else found

    return np.array(list(map(state, values)), np.int32)
