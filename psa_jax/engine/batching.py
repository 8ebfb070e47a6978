"""Running a query on any number of rows, in chunks of a few sizes and so in bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from psa_jax.algebra.tobjects import AnyArray
from psa_jax.engine.queries import Rows
from psa_jax.engine.tuning import power_of_two_above

Query = Callable[[Rows], tuple[AnyArray, AnyArray]]

_probe = jax.jit(lambda: 0)


def is_traced(*values: Any) -> bool:
    """Whether any of the values is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def under_jit() -> bool:
    """Whether the caller is being staged out, in which case even constants give tracers."""
    return is_traced(_probe())


def run_concrete(query: Query, rows: Rows, chunk: int) -> tuple[np.ndarray, np.ndarray]:
    """Run from the host. Chunks are padded, so another number of rows seldom compiles again."""
    count = len(rows.number)
    size = min(chunk, power_of_two_above(count))
    results: list[np.ndarray] = []
    for start in range(0, max(count, 1), size):
        part = jax.tree.map(partial(_chunk, start=start, size=size), rows)
        answers = [np.asarray(answer) for answer in query(part)]
        results = results or [np.empty((count, *a.shape[1:]), a.dtype) for a in answers]
        for result, answer in zip(results, answers, strict=True):
            result[start : start + size] = answer[: count - start]
    return results[0], results[1]


def _chunk(array: np.ndarray, start: int, size: int) -> np.ndarray:
    if len(array) == 1:
        return array
    part = array[start : start + size]
    return part if len(part) == size else np.pad(part, [(0, size - len(part)), (0, 0)][: part.ndim])


def run_traced(query: Query, rows: Rows, chunk: int) -> tuple[AnyArray, AnyArray]:
    """Run inside a trace. Past a few chunks, gradients recompute each one instead of storing it."""
    count = len(rows.number)
    if 0 < count <= 8 * chunk:
        return query(rows)
    chunk = min(chunk, power_of_two_above(count))
    chunks = -(-count // chunk)

    def split(array: AnyArray) -> AnyArray:
        padding = [(0, chunks * chunk - count), (0, 0)][: array.ndim]
        return jnp.pad(array, padding).reshape(chunks, chunk, *array.shape[1:])

    arrays = rows._asdict().items()
    own = {name: split(array) for name, array in arrays if array is not None and len(array) != 1}
    answer, status = lax.map(jax.checkpoint(lambda part: query(rows._replace(**part))), own)
    return answer.reshape(chunks * chunk, *answer.shape[2:])[:count], status.reshape(-1)[:count]
