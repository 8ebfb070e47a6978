"""Planning time and memory of a chain of variables, at two lengths."""

from __future__ import annotations

import argparse
import statistics
import tracemalloc

from benchmarks.measure import isolated, print_table, timed


def plan_chain(length: int, repeats: int) -> tuple[float, float, int]:
    """The mean seconds of a plan, the peak MiB that one allocates, and its rows."""
    import psa_jax as psa

    text = "\n".join(f"0.9: x{i} <-> x{i + 1}" for i in range(length - 1))
    # Both lengths are timed for equally long: the best of short runs would flatter the shorter.
    seconds = statistics.mean(timed(psa.parse(text).plan)[1] for _ in range(repeats))
    model = psa.parse(text)
    tracemalloc.start()
    rows = model.plan().rows
    return seconds, tracemalloc.get_traced_memory()[1] / 2**20, rows


def main(argv: list[str]) -> None:
    """Print both lengths and their ratio."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks scaling", description=__doc__)
    parser.add_argument("--length", type=int, default=1000, help="the shorter chain")
    length = parser.parse_args(argv).length
    short, long = isolated(plan_chain, length, 20), isolated(plan_chain, 10 * length, 2)
    ratios = [b / a for a, b in zip(short, long, strict=True)]
    rows = [[length, *short], [10 * length, *long], ["ratio", *ratios]]
    print_table(["variables", "planning s", "peak MiB", "rows"], rows)
