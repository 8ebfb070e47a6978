"""Tables: one weight for each joint state of a few variables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float64
from numpy.typing import ArrayLike

from psa_jax.errors import ModelError
from psa_jax.logic.messages import show
from psa_jax.logic.spelling import check_name, write_label, write_name


@dataclass(frozen=True, init=False, eq=False)
class Table:
    """A factor that multiplies each state by its entry. `values` has one axis for each variable.

    >>> print(Table(["rain", "wet"], [[0.9, 0.1], [0.2, 0.8]], name="lawn"))
    [lawn] table rain, wet: 0.9 0.1 0.2 0.8
    """

    variables: tuple[str, ...]
    values: Float64[np.ndarray, "*states"]
    name: str | None

    def __init__(
        self, variables: Iterable[str], values: ArrayLike, name: str | None = None
    ) -> None:
        if isinstance(variables, str) or not isinstance(variables, Iterable):
            raise ModelError(f"A table needs a list of variable names, not {show(variables)}.")
        names = tuple(check_name(variable, "variable") for variable in variables)
        object.__setattr__(self, "variables", names)
        object.__setattr__(self, "name", None if name is None else check_name(name, "table"))
        if len(set(names)) < len(names):
            raise ModelError(f"{title(self)} names a variable more than once.")
        object.__setattr__(self, "values", self._checked(values))

    def _checked(self, values: ArrayLike) -> Float64[np.ndarray, "*states"]:
        try:
            array = np.asarray(values).astype(np.float64, order="C", casting="same_kind")
        except (TypeError, ValueError):
            raise ModelError(f"{title(self)} needs a rectangular array of real numbers.") from None
        if array.ndim != len(self.variables):
            raise ModelError(
                f"{title(self)} needs {len(self.variables)} axes, one for each variable, "
                f"but its values have the shape {array.shape}."
            )
        bad = ~(np.isfinite(array) & (array >= 0))
        if bad.any():
            index = [int(i) for i in np.unravel_index(bad.argmax(), array.shape)]
            raise ModelError(
                f"{title(self)} has the entry {array[tuple(index)]} at {index}. "
                "Entries must be finite and not negative."
            )
        # Bytes cannot be made writeable again, and without -0.0 equal tables have equal bytes.
        return np.frombuffer(np.abs(array).tobytes()).reshape(array.shape)

    def _content(self) -> tuple[object, ...]:
        return self.variables, self.name, self.values.shape, self.values.tobytes()

    def __eq__(self, other: object) -> bool:
        return self._content() == other._content() if isinstance(other, Table) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._content())

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.variables, self.values, self.name)

    def __str__(self) -> str:
        head = f"table {', '.join(map(write_name, self.variables))}".rstrip()
        entries = " ".join(map(repr, self.values.ravel().tolist()))
        return f"{write_label(self.name)}{head}: {entries}"


def title(table: Table) -> str:
    """Return the words with which a message starts to name the table."""
    if table.name is None:
        return f"The table over {show(list(table.variables))}"
    return f"Table {show(table.name)}"
