"""A circuit over the integers, for counts that no float can hold."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool

from psa_jax.planning.circuit import Circuit
from psa_jax.planning.problem import FIRST_INPUT, ZERO


def count_states(circuit: Circuit, possible: Bool[np.ndarray, " states"]) -> int:
    """The value of the circuit when the input of each state is whether it is possible."""
    values = np.ones(len(circuit), object)
    values[ZERO] = values[FIRST_INPUT + np.flatnonzero(~possible)] = 0
    for nodes in circuit.by_level():
        sums, products = nodes[circuit.is_sum[nodes]], nodes[~circuit.is_sum[nodes]]
        values[sums] = values[circuit.left[sums]] + values[circuit.right[sums]]
        values[products] = values[circuit.left[products]] * values[circuit.right[products]]
    return int(values[circuit.root])
