"""Reading one state out of an evaluated circuit: the best one, or a random one.

The walk starts at the root, takes one term of each sum and both operands of each product. It meets
one input of every variable, so its result is a single state, never a mix of two that tie.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from psa_jax.algebra.tobjects import AnyArray
from psa_jax.engine.tape import Schedule, Tape
from psa_jax.engine.tuning import power_of_two_above
from psa_jax.engine.wide import Wide
from psa_jax.planning.circuit import Circuit
from psa_jax.planning.problem import FIRST_INPUT, ONE, ZERO

# From the step's number and the share of the first term in a sum, whether to take that term.
Chooser = Callable[[Array, Float[Array, "rows walkers"]], Bool[Array, "rows walkers"]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walk:
    """A tape that keeps every value, and the way down from each slot.

    Attributes:
        operands: The slots a, b, c, d that a slot was computed from.
        leads_on: Whether a state's input lies below a slot. Other branches are not followed.
        length: The most slots that one walk visits.
        depth: The most branches that wait at once.
    """

    tape: Tape
    root: Int[AnyArray, ""]
    operands: Int[AnyArray, "slots 4"]
    leads_on: Bool[AnyArray, " slots"]
    length: Int[AnyArray, ""]
    depth: int = field(metadata={"static": True})
    variables: int = field(metadata={"static": True})

    @classmethod
    def of(cls, circuit: Circuit, layout: Schedule, states: int, variables: int) -> Walk:
        """The walk over a schedule that reuses no slot."""
        tape, slot, stored = layout
        relevant = circuit.depends_on(states)
        length = (relevant & stored).astype(np.int64)
        depth = np.zeros(len(circuit), np.int64)
        for nodes in circuit.by_level():
            left, right, is_sum = circuit.left[nodes], circuit.right[nodes], circuit.is_sum[nodes]
            either = np.maximum(length[left], length[right])
            length[nodes] += np.where(is_sum, either, length[left] + length[right])
            depth[nodes] = np.maximum(depth[left] + ~is_sum, depth[right])

        operands = np.full((tape.slots, 4), ZERO, np.int32)
        computed = tape.operands[: tape.steps - 1].transpose(0, 2, 1).reshape(-1, 4)
        operands[circuit.leaves : circuit.leaves + len(computed)] = computed
        leads_on = np.zeros(tape.slots, bool)
        leads_on[slot[relevant & stored]] = True
        everything = replace(tape, outputs=np.arange(tape.slots, dtype=np.int32))
        root = circuit.root
        waiting = power_of_two_above(max(16, int(depth[root]) + 2))
        steps = np.int32(length[root])
        return cls(everything, slot[root], operands, leads_on, steps, waiting, variables)


def walk_down(
    walk: Walk,
    values: Wide,
    owner: Int[Array, " states"],
    state: Int[Array, " states"],
    walkers: int,
    choose: Chooser,
) -> Int[Array, "rows walkers variables"]:
    """The states that `walkers` walks find in each row of `values[rows, slots]`."""
    rows, variables = len(values.mantissa), walk.variables
    row, walker = jnp.indices((rows, walkers), jnp.int32)
    # Slots that are no state write to a spare variable.
    owners = jnp.pad(owner, (FIRST_INPUT, 1), constant_values=variables)
    states = jnp.pad(state, (FIRST_INPUT, 1))

    def visit(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        slot, height, stack, found = carry
        leaf = jnp.minimum(slot, len(owners) - 1)
        found = found.at[row, walker, owners[leaf]].set(states[leaf], unique_indices=True)

        operands = walk.operands[slot]
        a, b, c, d = (Wide(*(part[row, operands[..., i]] for part in values)) for i in range(4))
        first, second = a.times(b), c.times(d)
        share = jnp.where(first.exponent > -jnp.inf, 1 / (1 + second.over(first).to_float()), 0)
        taken = choose(step, share)
        near = jnp.where(taken, operands[..., 0], operands[..., 2])
        far = jnp.where(taken, operands[..., 1], operands[..., 3])

        go_near, go_far = walk.leads_on[near], walk.leads_on[far]
        waiting = stack[row, walker, height]
        stack = stack.at[row, walker, height + 1].set(far, unique_indices=True)
        slot = jnp.where(go_near, near, jnp.where(go_far, far, waiting))
        height = jnp.maximum(height + go_near.astype(jnp.int32) + go_far.astype(jnp.int32) - 1, 0)
        return slot, height, stack, found

    start = (
        jnp.full((rows, walkers), walk.root, jnp.int32),
        jnp.zeros((rows, walkers), jnp.int32),
        jnp.full((rows, walkers, walk.depth), ONE, jnp.int32),  # a finished walk rests on ONE
        jnp.zeros((rows, walkers, variables + 1), jnp.int32),
    )
    return lax.fori_loop(jnp.int32(0), walk.length, visit, start)[3][..., :variables]
