"""Columns that name their rows, from which a rule could only learn the table by heart."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

# In fewer rows, any column may happen not to repeat.
_FEWEST_ROWS, _LONG_RUN = 20, 200
_WORDS = re.compile(r"[A-Z]+s?(?![a-z])|[A-Z]?[^\W\dA-Z_]+")
_SURE = frozenset({"id", "uuid", "guid", "identifier"})
_LIKELY = frozenset({"key", "no", "nr", "num", "number", "code"})
_ALONE = frozenset({"index", "idx", "row", "rowid", "unnamed"})


def why_identifier(name: str, cells: pd.Series) -> str | None:
    """Say why a column is an identifier, if it is one. Distinct numbers alone are no reason.

    >>> why_identifier("customerID", pd.Series([17, 5, 9]))
    'its name says so'
    >>> why_identifier("income", pd.Series(range(900, 0, -7))) is None
    True
    """
    known = cells.dropna()
    rows, distinct = len(known), known.nunique()
    if distinct < 3 or 2 * distinct <= rows:
        return None
    is_number = known.dtype.kind in "iuf"
    if is_number and (known % 1 != 0).any():
        return None
    words = [word.lower() for word in _WORDS.findall(name)] or [""]
    likely = words[-1] in _LIKELY or "".join(words) in _ALONE
    if _SURE & {words[0], words[-1]} or (likely and distinct == rows >= _FEWEST_ROWS):
        return "its name says so"
    if rows < _FEWEST_ROWS:
        return None
    if not is_number:
        return "its text hardly repeats" if distinct > min(0.9 * rows, 100) else None
    counts_up = (np.diff(known.to_numpy(float)) == 1).all()
    if counts_up and (known.iloc[0] in (0, 1) or rows >= _LONG_RUN):
        return "it numbers the rows"
    return None
