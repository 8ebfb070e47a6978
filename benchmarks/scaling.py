"""Planning time and memory of a chain of variables, at two lengths."""

from __future__ import annotations

import argparse
import statistics
import tracemalloc

from benchmarks.measure import isolated, print_table, timed


def plan_chains(length: int) -> list[list[float]]:
    """For a chain and one ten times as long: the mean seconds of a plan, its peak MiB and rows."""
    import psa_jax as psa

    lengths = length, 10 * length
    texts = ["\n".join(f"0.9: x{i} <-> x{i + 1}" for i in range(n - 1)) for n in lengths]
    # The two take turns of equal time, so that a drift in the machine's speed hits both alike.
    times: tuple[list[float], list[float]] = [], []
    for which in ([0] * 5 + [1] + [0] * 5) * 4:
        times[which].append(timed(psa.parse(texts[which]).plan)[1])

    results = []
    for text, seconds in zip(texts, times, strict=True):
        model = psa.parse(text)
        tracemalloc.start()
        rows = model.plan().rows
        results.append([statistics.mean(seconds), tracemalloc.get_traced_memory()[1] / 2**20, rows])
        tracemalloc.stop()
    return results


def main(argv: list[str]) -> None:
    """Print both lengths and their ratio."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks scaling", description=__doc__)
    parser.add_argument("--length", type=int, default=1000, help="the shorter chain")
    length = parser.parse_args(argv).length
    short, long = isolated(plan_chains, length)
    ratios = [b / a for a, b in zip(short, long, strict=True)]
    rows = [[length, *short], [10 * length, *long], ["ratio", *ratios]]
    print_table(["variables", "planning s", "peak MiB", "rows"], rows)
