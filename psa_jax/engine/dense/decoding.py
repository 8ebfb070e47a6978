"""The top of a walk: going back through the dense steps, to one cell of each of their leaves."""

from __future__ import annotations

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from psa_jax.engine.dense.products import Table, leaf_spans
from psa_jax.engine.dense.traced import slice_products, zeros
from psa_jax.engine.wide import Wide, combine
from psa_jax.planning.contractions import Contractions, Step

# How many weights are laid out at once for the walkers to choose from.
_CANDIDATES = 1 << 22


def choose_entries(
    plan: Contractions, walkers: int, entries: Wide, key: PRNGKeyArray | None
) -> tuple[Wide, Int[Array, "walkers leaves"]]:
    """Z and a random choice of entries for each walker; with no key, the best weight and choice."""
    plus = lax.max if key is None else lax.add
    # The walk below folds small numbers into the same key.
    key = None if key is None else jax.random.fold_in(key, 2**31 - 1)

    def add_slice(index: Array, carry: tuple[Wide, Array]) -> tuple[Wide, Array]:
        products, draws = slice_products(plan, [entries], index, plus), itertools.count()
        states: dict[int, Array] = {}

        def keys() -> PRNGKeyArray | None:
            if key is None:
                return None
            return jax.random.split(
                jax.random.fold_in(jax.random.fold_in(key, index), next(draws)), walkers
            )

        def go_back(_: int, step: Step) -> None:
            tables = products.tables[step.left], products.tables[step.right]
            summed = [v for v in tables[0].axes if v not in step.axes]
            if summed:
                count = plan.cells(summed)
                options = _digits(plan, summed, jnp.arange(count, dtype=jnp.int32))

                def pick(walker: Any) -> Array:
                    known, key = walker[0] | options, walker[1]
                    first, second = (_cells_at(plan, table, known) for table in tables)
                    return _choose(first.times(second), key)

                known = {v: states[v] for v in step.axes}
                walker = known, keys(), jnp.zeros(walkers)
                batch = min(max(1, _CANDIDATES // count), max(1, walkers))
                states.update(_digits(plan, summed, lax.map(pick, walker, batch_size=batch)))

        (total,) = products.run(plan.backward, go_back)
        leaves = zip(leaf_spans(plan, index), products.leaf_axes, strict=True)
        cells = [start + _position(plan, axes, states) for (start, _), axes in leaves]
        chosen = jnp.stack([jnp.broadcast_to(jnp.int32(c), (walkers,)) for c in cells], axis=1)

        # A slice replaces the choice so far with its share of the weight so far.
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), carry[0], total)
        fresh = jax.vmap(lambda key, _: _choose(both, key))(keys(), jnp.zeros(walkers)) == 1
        return combine([carry[0], total], plus), jnp.where(fresh[:, None], chosen, carry[1])

    start = zeros((1,), entries.mantissa.dtype), jnp.zeros((walkers, len(plan.leaves)), jnp.int32)
    total, chosen = lax.fori_loop(jnp.int32(0), jnp.int32(plan.slices), add_slice, start)
    return Wide(total.mantissa[0], total.exponent[0]), chosen


def _choose(weights: Wide, key: PRNGKeyArray | None) -> Int[Array, ""]:
    top = weights.exponent.max()
    logs: Float[Array, " options"] = Wide(
        weights.mantissa, weights.exponent - jnp.where(top > -jnp.inf, top, 0)
    ).to_log()
    return (logs.argmax() if key is None else jax.random.categorical(key, logs)).astype(jnp.int32)


def _digits(plan: Contractions, axes: list[int], position: Array) -> dict[int, Array]:
    states = {}
    for variable in reversed(axes):
        position, states[variable] = jnp.divmod(position, plan.sizes[variable])
    return states


def _position(plan: Contractions, axes: tuple[int, ...], states: dict[int, Array]) -> Any:
    return sum(states[v] * plan.cells(axes[i + 1 :]) for i, v in enumerate(axes))


def _cells_at(plan: Contractions, table: Table, states: dict[int, Array]) -> Wide:
    position = _position(plan, table.axes, states)
    return Wide(*(array.reshape(-1)[position] for array in table.cells[0]))
