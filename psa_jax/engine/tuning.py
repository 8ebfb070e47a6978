"""Sizes that change the speed and never the result, chosen by back end."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import numpy as np
from jaxtyping import Int

from psa_jax.engine.native import NATIVE_LOOP

# What a step costs apart from its lanes, in lanes. On a CPU the loop is native code; elsewhere
# every step is a kernel launch.
_CPU_STEP_COST, _DEVICE_STEP_COST = 0.1, 2000

# On a CPU, the widest tile is taken whose buffer is within these bytes.
_CPU_TILES = {64: 1 << 21, 32: 1 << 23, 16: math.inf}
_TILE_BYTES = 1 << 28
_CHUNK_NUMBERS = 1 << 20
# Each chunk that runs has a tile of its own in memory.
_MOST_CORES = 16


_PLATFORM: ContextVar[str | None] = ContextVar("platform", default=None)


def platform() -> str:
    """The back end that sizes are chosen for."""
    return _PLATFORM.get() or jax.default_backend()


@contextmanager
def tuned_for(name: str) -> Iterator[None]:
    """Choose sizes for another back end than the present one, to export to it."""
    token = _PLATFORM.set(name)
    try:
        yield
    finally:
        _PLATFORM.reset(token)


def power_of_two_above(count: int) -> int:
    """The least power of two that is at least `count`."""
    return 1 << max(0, count - 1).bit_length()


def padded(count: int) -> int:
    """`count` rounded up to one of a few sizes: by doubling while small, then by at most 25%."""
    size = max(256, power_of_two_above(count))
    return size if size <= 1024 else count + -count % (size // 8)


def lanes_for(level_sizes: Int[np.ndarray, " levels"]) -> int:
    """How many nodes a step holds. More lanes mean fewer steps but more padding."""
    on_cpu = NATIVE_LOOP and platform() == "cpu"
    overhead = _CPU_STEP_COST if on_cpu else _DEVICE_STEP_COST
    choices = (1, 8) if on_cpu else (8, 64, 512, 4096)
    if on_cpu and level_sizes.sum() < 256:
        return 1
    return min(
        choices, key=lambda lanes: int((-(-level_sizes // lanes)).sum()) * (lanes + overhead)
    )


def tile_for(rows: int, bytes_per_row: int, on_cpu: bool) -> int:
    """How many rows of evidence go through the tape together."""
    fitting = (tile for tile, most in _CPU_TILES.items() if tile * bytes_per_row <= most)
    tile = next(fitting) if on_cpu else 4096
    while tile > 1 and tile * bytes_per_row > _TILE_BYTES:
        tile //= 2
    return min(tile, power_of_two_above(rows))


def chunk_for(numbers_per_row: int) -> int:
    """How many rows of evidence are turned into inputs, and into results, at once."""
    most = 1024 if platform() == "cpu" else 65536
    return max(
        1, min(most, power_of_two_above(most // 64 * _CHUNK_NUMBERS // numbers_per_row) // 2)
    )


def threads() -> int:
    """How many chunks run at once."""
    if platform() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_CORES)


def host_is_faster() -> bool:
    """Whether dense steps on concrete arrays run in NumPy. On a CPU that saves compiling each."""
    return platform() == "cpu"
