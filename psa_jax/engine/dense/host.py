"""Dense steps in NumPy, for concrete sums on a CPU: nothing to compile, and Ctrl-C works."""

from __future__ import annotations

from functools import reduce

import numpy as np
from jaxtyping import Float

from psa_jax.engine.dense.products import Products, leaf_spans
from psa_jax.engine.dense.scaled import (
    Arithmetic,
    Band,
    Numbers,
    OutOfRange,
    added,
    as_bands,
    as_numbers,
)
from psa_jax.engine.hosts import Hosts
from psa_jax.planning.contractions import Contractions
from psa_jax.progress import report


def contract_on_host(
    plan: Contractions, entries: Numbers, backward: bool, hosts: Hosts
) -> Numbers | None:
    """Z and then, with `backward`, its derivative in each entry. Each host takes some slices.

    None if the cells of a table lie too far apart.
    """
    sums = np.full((2, 1 + backward * len(entries[0])), [[0], [-np.inf]])
    try:
        indices = range(hosts.number, plan.slices, hosts.size)
        _add_slices(sums, plan, np.array(entries, np.float64), backward, indices)
    except OutOfRange:
        sums[0, 0] = np.nan
    mantissa, exponent = reduce(added, hosts.gather(sums))
    return None if np.isnan(mantissa[0]) else (np.where(mantissa == 0, 1, mantissa), exponent)


def _add_slices(
    sums: Float[np.ndarray, "2 results"],
    plan: Contractions,
    entries: Float[np.ndarray, "2 entries"],
    backward: bool,
    indices: range,
) -> None:
    def add(start: int, stop: int, bands: list[Band]) -> None:
        sums[:, start:stop] = added((sums[0, start:stop], sums[1, start:stop]), as_numbers(bands))

    for finished, index in enumerate(indices):

        def tell(done: float, finished: int = finished) -> None:
            report("Multiplying tables", (finished + done) / len(indices))

        spans = [(start, start + size) for start, size in leaf_spans(plan, index)]
        products = Products(plan, Arithmetic(), [as_bands(*entries[:, a:b]) for a, b in spans])
        if backward:
            total, derivatives = products.gradient([Band(np.ones(1), 0, 0, 0)], on_progress=tell)
            for (start, stop), derivative in zip(spans, derivatives, strict=True):
                add(start + 1, stop + 1, derivative)
        else:
            total = products.run(plan.forward, on_progress=tell)
        add(0, 1, total)
