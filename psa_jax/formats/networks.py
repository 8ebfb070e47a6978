"""What the readers of BIF and UAI files check alike."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float64

from psa_jax.formats.limits import MAX_ENTRIES

TOO_MANY_ENTRIES = f"The tables of a file may have at most {MAX_ENTRIES:,} entries between them."
NEGATIVE_ENTRY = "The entries of a table must not be negative."

# Rounding to two printed digits stays within this, and a table in another order rarely does.
_TOLERANCE = 0.02


def unnormalised(values: Float64[np.ndarray, "*parents states"]) -> str | None:
    """Describe a row of a conditional table whose sum is further from 1 than rounding explains."""
    with np.errstate(over="ignore"):
        sums = values.sum(axis=-1).ravel()
    worst = sums[np.abs(sums - 1).argmax()]
    if abs(worst - 1) <= _TOLERANCE:
        return None
    return f"A row of this table sums to {worst:.6g}, not 1. The numbers are kept as they are."
