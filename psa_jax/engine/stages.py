"""A tape with the dense steps that may come before it. A mesh shares out their slices."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from psa_jax.engine.dense.host import contract_on_host
from psa_jax.engine.dense.traced import Parts, contract
from psa_jax.engine.devices import device_count, over_rows, spare_mesh
from psa_jax.engine.hosts import Hosts
from psa_jax.engine.kernel import Job, Plus, Read, run_tape
from psa_jax.engine.tape import Stage, Tape
from psa_jax.engine.wide import Wide, combine

# "host" is a CPU with concrete arrays at hand.
Place = Literal["host", "cpu", "accelerator"]


def run_stages(
    tape: Tape, arrays: Sequence[Float[Array, "rows n"]], job: Job, place: Place
) -> list[Float[Array, "rows n"]]:
    """Run a job on every row."""
    on_cpu, stage = place != "accelerator", tape.stage
    extras: Parts = []
    if stage is not None:
        halves = run_tape(stage.below, arrays, [], _for_entries(job), on_cpu)
        entries = list(map(Wide, halves[::2], halves[1::2]))
        if place == "host" and job.order == 0 and job.plus is lax.add and len(arrays[0]):
            extras = _on_host(stage, entries[0])
        extras = extras or _in_jax(stage, entries, job.plus)
    return run_tape(tape, arrays, extras, job, on_cpu)


@cache
def _for_entries(job: Job) -> Job:
    """The same job, but with both halves of every output in every buffer as its results."""
    parts = 2**job.order

    def finish(tape: Tape, read: Read, *_: Any) -> Sequence[Array]:
        return [half for part in range(parts) for half in read(tape.outputs, part)]

    return job._replace(finish=finish, widths=lambda _, outputs: [outputs] * 2 * parts)


def _on_host(stage: Stage, entries: Wide) -> Parts:
    """Nothing if NumPy cannot do it, or would leave devices of this process idle."""
    hosts, results = Hosts.of_mesh(), []
    if stage.contractions.sliced and device_count() > hosts.size:
        return []
    for row in zip(*map(np.asarray, entries), strict=True):
        if (result := contract_on_host(stage.contractions, row, stage.backward, hosts)) is None:
            return []
        results.append(result)
    return [Wide(*jax.device_put(list(np.array(results, entries.mantissa.dtype).swapaxes(0, 1))))]


@partial(jax.jit, static_argnums=(0, 2))
def _in_jax(stage: Stage, entries: Parts, plus: Plus) -> Parts:
    slices, mesh = stage.contractions.slices, spare_mesh()
    if mesh is None or slices == 1:
        return _some_slices(jnp.array([0, slices], jnp.int32), entries, stage, plus)
    ends = np.arange(mesh.size + 1) * slices // mesh.size
    spans = np.stack([ends[:-1], ends[1:]], axis=1).astype(np.int32)
    shares = over_rows(_on_device, mesh, spans, entries, (stage, plus), gather=True)
    return [combine(list(map(Wide, *part)), plus) for part in shares]


def _some_slices(span: Int[Array, " 2"], entries: Parts, stage: Stage, plus: Plus) -> Parts:
    plan = stage.contractions
    return lax.map(lambda row: contract(plan, row, stage.backward, plus, span), entries)


def _on_device(spans: Int[Array, "1 2"], entries: Parts, stage: Stage, plus: Plus) -> Parts:
    return jax.tree.map(lambda array: array[None], _some_slices(spans[0], entries, stage, plus))
