"""The one kernel: a loop over a tape, on a tile of rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Complex, Float, Int

from psa_jax.engine.tape import Tape
from psa_jax.engine.tuning import NATIVE_LOOP, tile_for
from psa_jax.engine.wide import Wide, combine
from psa_jax.planning.problem import FIRST_INPUT, ONE

# What "+" means: `lax.add`, or `lax.max` for the most probable state.
Plus = Callable[[Array, Array], Array]

# Mantissa and exponent share one complex array, since XLA fuses a step only if it has one result.
# For a k-th derivative there are 2 ** k buffers: buffer s holds the coefficient of the product of
# the infinitesimals in the bit set s.
Buffers = list[Complex[Array, "slots tile"]]

# The numbers in some slots `[n, tile]` of one of the buffers.
Read = Callable[[Array, int], Wide]


class Job(NamedTuple):
    """What happens to a tile of rows around the tape. Both ends keep what they make in cache.

    Attributes:
        start: From a tile `[n, tile]` of each array to the inputs, and then any directions.
        finish: From the tape, a reader, the inputs and the same tiles, to results `[n, tile]`.
        order: The number of directions. The last buffer has the derivative along them all.
    """

    start: Callable[..., Sequence[Wide]]
    finish: Callable[..., Sequence[Array]]
    order: int = 0
    plus: Plus = lax.add


@partial(jax.jit, static_argnames=("job", "on_cpu"))
def run_tape(
    tape: Tape,
    arrays: Sequence[Float[Array, "rows n"]],
    extras: Sequence[Wide],
    job: Job,
    on_cpu: bool,
) -> list[Float[Array, "rows n"]]:
    """Run a tape on every row. `extras`, if any, has the last leaves of each buffer."""
    rows, inputs = arrays[0].shape
    parts = 2**job.order
    dtype = np.result_type(arrays[0].dtype, np.complex64)
    tile = tile_for(rows, parts * tape.slots * dtype.itemsize, on_cpu)
    tiles = -(-rows // tile)

    def to_tiles(array: Float[Array, "rows n"]) -> Float[Array, "tiles n tile"]:
        padded = lax.pad(array, np.zeros((), array.dtype), [(0, tiles * tile - rows, 0), (0, 0, 0)])
        return padded.reshape(tiles, tile, array.shape[1]).transpose(0, 2, 1)

    def run_tile(buffers: Buffers, tiled: Any) -> tuple[Buffers, Sequence[Array]]:
        columns, more = tiled
        writes = [((1 << i) // 2, FIRST_INPUT, seed) for i, seed in enumerate(job.start(*columns))]
        after = FIRST_INPUT + inputs + tape.constants.shape[1]
        buffers = list(buffers)
        for part, slot, seed in writes + [(i, after, extra) for i, extra in enumerate(more)]:
            buffers[part] = lax.dynamic_update_slice_in_dim(
                buffers[part], lax.complex(*seed), slot, 0
            )
        # XLA aborts on a native loop with an unused argument, and a constant one would become
        # unused by being folded into the loop. The barrier hides what is constant.
        arguments = lax.optimization_barrier((tape.operands, tape.targets, tape.steps, buffers))
        buffers = _run_steps(*arguments, job.plus)
        if on_cpu and NATIVE_LOOP:
            # Asks XLA for one native loop instead of a dispatch for each operation of each step.
            buffers = set_xla_metadata(buffers, xla_cpu_small_call="true", inlineable="false")
        values = buffers[0][FIRST_INPUT : FIRST_INPUT + inputs]

        def read(slots: Array, part: int) -> Wide:
            return _read(buffers[part], slots)

        return buffers, job.finish(tape, read, Wide(values.real, values.imag), *columns)

    empty = _empty_buffers(tape, parts, inputs, tile, dtype)
    _, results = lax.scan(run_tile, empty, jax.tree.map(to_tiles, (arrays, extras)))
    return [r.transpose(0, 2, 1).reshape(tiles * tile, r.shape[1])[:rows] for r in results]


def _empty_buffers(tape: Tape, parts: int, inputs: int, tile: int, dtype: np.dtype) -> Buffers:
    """Zero everywhere, but for the one and the constants."""
    zeros = jnp.full(tape.slots, complex(1, -jnp.inf), dtype)
    values = jnp.where(jnp.arange(tape.slots) == ONE, 1, zeros)
    constants = lax.complex(tape.constants[0], tape.constants[1])
    values = lax.dynamic_update_slice_in_dim(values, constants, FIRST_INPUT + inputs, 0)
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

        def operation(x: Array, y: Array) -> Array:
            return x + y if plus is lax.add else jnp.where(i < steps[0], x + y, plus(x, y))

        for part in range(len(buffers)):
            splits = [(s, part ^ s) for s in range(part + 1) if s & part == s]  # the product rule
            terms = [x[s].times(y[t]) for x, y in ((a, b), (c, d)) for s, t in splits]
            results.append(lax.complex(*combine(terms, operation)))
        return buffers, results

    def operand(i: Array, j: int) -> Array:
        start = (i, jnp.int32(j), jnp.int32(0))
        slots = lax.dynamic_slice(operands, start, (1, 1, lanes), allow_negative_indices=False)
        return slots.reshape(lanes)

    unused = [jnp.zeros_like(buffer[:lanes]) for buffer in buffers]
    return lax.fori_loop(jnp.int32(0), steps[1], step, (buffers, unused))[0]


def _read(buffer: Complex[Array, "slots tile"], slots: Int[Array, " n"]) -> Wide:
    numbers = buffer.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return Wide(numbers.real, numbers.imag)
