"""A tape with the dense steps that may come before it."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, Literal

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from psa_jax.engine.dense.host import OutOfRange, contract_on_host
from psa_jax.engine.dense.traced import Parts, contract
from psa_jax.engine.kernel import Job, Plus, Read, run_tape
from psa_jax.engine.tape import Stage, Tape
from psa_jax.engine.wide import Wide

# "host" is a CPU with concrete arrays at hand.
Place = Literal["host", "cpu", "accelerator"]


def run_stages(
    tape: Tape, arrays: Sequence[Float[Array, "rows n"]], job: Job, place: Place
) -> list[Float[Array, "rows n"]]:
    """Run a job on every row."""
    on_cpu, stage = place != "accelerator", tape.stage
    extras: Parts = []
    if stage is not None:
        halves = run_tape(stage.below, arrays, [], job._replace(finish=_entries(job.order)), on_cpu)
        entries = list(map(Wide, halves[::2], halves[1::2]))
        if place == "host" and job.order == 0 and job.plus is lax.add and len(arrays[0]):
            with contextlib.suppress(OutOfRange):
                extras = [_on_host(stage, entries[0])]
        extras = extras or _in_jax(stage, entries, job.plus)
    return run_tape(tape, arrays, extras, job, on_cpu)


@cache
def _entries(order: int) -> Any:
    def finish(tape: Tape, read: Read, *_: Any) -> Sequence[Array]:
        return [half for part in range(2**order) for half in read(tape.outputs, part)]

    return finish


def _on_host(stage: Stage, entries: Wide) -> Wide:
    rows = zip(*map(np.asarray, entries), strict=True)
    results = [contract_on_host(stage.contractions, row, stage.backward) for row in rows]
    return Wide(*jax.device_put(list(np.array(results, entries.mantissa.dtype).swapaxes(0, 1))))


@partial(jax.jit, static_argnums=(0, 2))
def _in_jax(stage: Stage, entries: Parts, plus: Plus) -> Parts:
    return lax.map(lambda row: contract(stage.contractions, row, stage.backward, plus), entries)
