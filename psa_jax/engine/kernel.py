"""The one kernel: a loop over a tape, on a tile of rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Complex

from psa_jax.engine.tape import Tape
from psa_jax.engine.tuning import tile_for
from psa_jax.engine.wide import Wide, combine
from psa_jax.planning.problem import FIRST_INPUT, ONE

# What "+" means: `lax.add`, or `lax.max` for the most probable state.
Plus = Callable[[Array, Array], Array]

# Mantissa and exponent share one complex array, since XLA fuses a step only if it has one result.
# For a k-th derivative there are 2 ** k buffers: buffer s holds the coefficient of the product of
# the infinitesimals in the bit set s.
Buffers = list[Complex[Array, "slots tile"]]


def run_tape(
    tape: Tape, inputs: Wide, directions: Sequence[Wide], plus: Plus, on_cpu: bool
) -> Wide:
    """The outputs `[rows, outputs]` of a tape on inputs `[rows, inputs]`.

    With directions, it is the mixed derivative of the outputs along all of them.
    """
    rows = len(inputs.mantissa)
    seeds = [lax.complex(*number) for number in (inputs, *directions)]
    parts = 2 ** len(directions)
    tile = tile_for(rows, parts * tape.slots * seeds[0].dtype.itemsize, on_cpu)
    tiles = -(-rows // tile)
    seeds = [jnp.pad(seed, ((0, tiles * tile - rows), (0, 0))) for seed in seeds]
    seeds = [seed.reshape(tiles, tile, seed.shape[1]) for seed in seeds]

    def run_tile(buffers: Buffers, seeds: list[Array]) -> tuple[Buffers, Array]:
        buffers = list(buffers)
        for i, seed in enumerate(seeds):
            part = (1 << i) // 2
            buffers[part] = lax.dynamic_update_slice_in_dim(buffers[part], seed.T, FIRST_INPUT, 0)
        # XLA aborts on a native loop with an unused argument, and a constant one would become
        # unused by being folded into the loop. The barrier hides what is constant.
        arguments = lax.optimization_barrier((tape.operands, tape.targets, tape.steps, buffers))
        buffers = _run_steps(*arguments, plus)
        if on_cpu:
            # Asks XLA for one native loop instead of a dispatch for each operation of each step.
            buffers = set_xla_metadata(buffers, xla_cpu_small_call="true", inlineable="false")
        return buffers, _gather(buffers[-1], tape.outputs).T

    _, outputs = lax.scan(run_tile, _empty_buffers(tape, parts, seeds[0]), seeds)
    outputs = outputs.reshape(tiles * tile, len(tape.outputs))[:rows]
    return Wide(outputs.real, outputs.imag)


def _empty_buffers(tape: Tape, parts: int, seed: Complex[Array, "tiles tile inputs"]) -> Buffers:
    """Zero everywhere, but for the one and the constants."""
    _, tile, inputs = seed.shape
    zeros = jnp.full(tape.slots, complex(1, -jnp.inf), seed.dtype)
    constants = lax.complex(tape.constants[0], tape.constants[1])
    values = lax.dynamic_update_slice_in_dim(
        zeros.at[ONE].set(1), constants, FIRST_INPUT + inputs, 0
    )
    columns = [values] + [zeros] * (parts - 1)
    return [jnp.broadcast_to(column[:, None], (tape.slots, tile)) for column in columns]


@partial(jax.jit, static_argnums=4)
def _run_steps(
    operands: Array, targets: Array, steps: Array, buffers: Buffers, plus: Plus
) -> Buffers:
    lanes = operands.shape[2]

    def step(i: Array, carry: tuple[Buffers, Buffers]) -> tuple[Buffers, Buffers]:
        # Storing the results of the step before, rather than its own, lets XLA fuse the gathers
        # with the arithmetic and still update the buffer in place.
        target = lax.dynamic_index_in_dim(targets, i, 0, False, allow_negative_indices=False)
        buffers = [
            lax.dynamic_update_slice_in_dim(buffer, new, target, 0, allow_negative_indices=False)
            for buffer, new in zip(*carry, strict=True)
        ]
        a, b, c, d = ([_read(buffer, operand(i, j)) for buffer in buffers] for j in range(4))
        results = []
        for part in range(len(buffers)):
            splits = [(s, part ^ s) for s in range(part + 1) if s & part == s]  # the product rule
            terms = [x[s].times(y[t]) for x, y in ((a, b), (c, d)) for s, t in splits]
            results.append(lax.complex(*combine(terms, plus)))
        return buffers, results

    def operand(i: Array, j: int) -> Array:
        start = (i, jnp.int32(j), jnp.int32(0))
        slots = lax.dynamic_slice(operands, start, (1, 1, lanes), allow_negative_indices=False)
        return slots.reshape(lanes)

    unused = [jnp.zeros_like(buffer[:lanes]) for buffer in buffers]
    return lax.fori_loop(jnp.int32(0), steps, step, (buffers, unused))[0]


def _gather(buffer: Complex[Array, "slots tile"], slots: Array) -> Complex[Array, "n tile"]:
    return buffer.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _read(buffer: Complex[Array, "slots tile"], slots: Array) -> Wide:
    numbers = _gather(buffer, slots)
    return Wide(numbers.real, numbers.imag)
