"""Timing, peak memory and tables. Each side of a comparison runs alone, in a new process."""

from __future__ import annotations

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any


def data_folder() -> Path:
    """The folder of public data. Without it the benchmark says so and ends."""
    folder = Path(os.environ.get("PSA_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        print(f"Skipped: no public data at {folder}. Set PSA_DATA.", file=sys.stderr)
        raise SystemExit(0)
    return folder


def isolated(function: Callable[..., Any], *arguments: Any, time_limit: float | None = None) -> Any:
    """The result of a call in a new process, or None if it is not done in time."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(time_limit or 3600)
        except multiprocessing.TimeoutError:
            return None


def peak_memory() -> float:
    """The largest resident size that this process has had, in MiB."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss would start from the parent's.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def steady_time(function: Callable[[], Any], seconds: float = 1.0) -> float:
    """The median time of a call, over at least three calls and about so many seconds."""
    times: list[float] = []
    function()
    while len(times) < 3 or sum(times) < seconds:
        times.append(timed(function)[1])
    return statistics.median(times)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, with floats to three digits."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
    print(flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
