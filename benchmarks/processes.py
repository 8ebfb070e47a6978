"""Whole processes under a limit on time and memory, and a log that lets a long run be resumed."""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

SECONDS, BYTES = 60, 8 * 10**9
# What `psa solve` is told of those limits. Start-up and planning come on top of its estimate.
PSA_SOLVE = ["-m", "psa_jax", "solve", "--json", "--memory", "6GB", "--seconds", "40"]


class Run(NamedTuple):
    """How a process ended: "done", "refused", "timeout", "memory" or "crashed"."""

    status: str
    seconds: float
    memory: float
    output: str = ""

    def cell(self) -> float | str:
        """The seconds of a solved instance, or what went wrong."""
        if self.status == "done":
            return self.seconds
        return f"refused in {self.seconds:.0f}" if self.status == "refused" else self.status


def run_python(
    arguments: Sequence[Any], seconds: float = SECONDS, memory: float = BYTES, cache: str = ""
) -> Run:
    """Run a new interpreter, by default with no kernels cached. Memory is reported in MiB."""
    import psutil

    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as output:
        start, peak, status = time.perf_counter(), 0, None
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)],
            stdout=output,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"XDG_CACHE_HOME": cache or scratch},
        )
        while status is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
            if (code := process.poll()) is not None:
                status = {0: "done", 3: "refused"}.get(code, "crashed")
            elif peak > memory or time.perf_counter() - start > seconds:
                status = "memory" if peak > memory else "timeout"
        elapsed = time.perf_counter() - start
        if code is None:
            process.kill()
            process.wait()
        output.seek(0)
        return Run(status, elapsed, peak / 2**20, output.read())


NOT_RUN = Run("not run", 0, 0.0)


def read_options(
    suite: str, about: str | None, example: str, argv: list[str]
) -> argparse.Namespace:
    """The options of a suite on a competition's instances."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks {suite}", description=about)
    parser.add_argument("names", nargs="*", help=f"such as {example}; by default, all")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument(
        "--log", type=Path, metavar="FOLDER", help="keep each run there, and reuse those it has"
    )
    return parser.parse_args(argv)


def logged(folder: Path | None, key: str, measure: Callable[[], Run]) -> Run:
    """A run from the log, or else a new one."""
    if folder is None:
        return measure()
    path = folder / f"{key.replace('/', '-')}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(measure()))
    return Run(*json.loads(path.read_text()))
