"""Fitting the axes of a table to the states of its variables."""

from __future__ import annotations

import bisect
import math

import numpy as np

from psa_jax.errors import ModelError
from psa_jax.logic.intervals import Cut, cuts_of
from psa_jax.logic.limits import MAX_SPREAD_ENTRIES
from psa_jax.logic.messages import error_at
from psa_jax.logic.names import Scope
from psa_jax.logic.statements import TableLine, placed
from psa_jax.logic.tables import Table, title
from psa_jax.logic.variables import Variable


def fitted(table: Table | TableLine, declared: Scope, scope: Scope) -> Table:
    """Return the table, with an axis as long as each of its variables has states.

    It may be written over the intervals that its real variables were declared with. Where a rule
    divides one of them, both parts get its entry.
    """
    coarse, fine = ([known[name] for name in table.variables] for known in (declared, scope))
    short, full = (tuple(len(variable.states) for variable in axes) for axes in (coarse, fine))
    place = None
    if isinstance(table, TableLine):
        place, count = table.place, len(table.entries)
        shape = full if count == math.prod(full) and not _has_thresholds(coarse) else short
        if count != math.prod(shape):
            needed = math.prod(short if _has_thresholds(coarse) else full)
            raise error_at(
                place,
                f"This table needs {needed:,} entries, one for each joint state of its "
                f"variables, but has {count:,}. If you changed their states, delete or refill it.",
            )
        table = placed(place, Table, table.variables, np.reshape(table.entries, shape), table.name)
    if table.values.shape == full:
        return table
    if table.values.shape != short:
        raise ModelError(
            f"{title(table)} has the shape {table.values.shape}, "
            f"but the states of its variables give {full}."
        )
    if math.prod(full) > MAX_SPREAD_ENTRIES:
        raise error_at(
            place,
            f"{title(table)} would have over {MAX_SPREAD_ENTRIES:,} entries once the rules' "
            "thresholds divide its intervals, which is the limit.",
        )
    spread = table.values[np.ix_(*map(_containing, coarse, fine))]
    return Table(table.variables, spread, table.name)


def _has_thresholds(variables: list[Variable]) -> bool:
    return any(variable.kind == "real" and len(variable.states) > 1 for variable in variables)


def _containing(coarse: Variable, fine: Variable) -> list[int]:
    """Return, for each state of the finer variable, the state of the other that it lies in."""
    if fine.kind != "real":
        return list(range(len(fine.states)))
    cuts = cuts_of(coarse.states)
    return [bisect.bisect_left(cuts, Cut(s.high, s.includes_high)) for s in fine.states]
