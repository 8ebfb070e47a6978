"""All marginals of a Bayesian network for many rows, each with its own observed variables."""

from __future__ import annotations

import argparse
import itertools
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import data_folder, isolated, peak_memory, print_table, steady_time, timed

NETWORKS = ["asia", "alarm", "win95pts", "hepar2", "andes", "pigs"]
OBSERVED = 0.3
TOLERANCE = 1e-5


class Workload(NamedTuple):
    """Rows drawn from the network, as the position of each observed state or -1."""

    path: Path
    states: dict[str, tuple[str, ...]]
    codes: np.ndarray


class Result(NamedTuple):
    """One side's marginals `[rows, states]`, seconds and MiB."""

    marginals: np.ndarray
    set_up: float
    steady: float
    memory: float
    note: str = ""


def make_workload(path: Path, rows: int) -> Workload:
    """Sample whole rows, so that none is impossible, and hide most of each."""
    import jax

    import psa_jax as psa

    model = psa.load(path)
    codes = np.asarray(model.encode(model.sample(jax.random.key(0), rows)))
    places = np.random.default_rng(0).random(codes.shape).argsort(axis=1)
    codes = np.where(places < round(OBSERVED * codes.shape[1]), codes, -1)
    return Workload(path, {name: model.states(name) for name in model.variables}, codes)


def run_ours(work: Workload) -> Result:
    """From a data frame of state names. Set-up is loading, planning and compiling."""
    import jax
    import pandas as pd

    from psa_jax import load

    columns = zip(work.states.items(), work.codes.T, strict=True)
    frame = pd.DataFrame({n: pd.Categorical.from_codes(c, states) for (n, states), c in columns})
    model, loading = timed(lambda: load(work.path))

    def answer() -> Any:
        return jax.block_until_ready(model.marginals(frame))

    found, first = timed(answer)
    steady = steady_time(answer) if first < 5 else timed(answer)[1]
    memory = peak_memory()
    marginals = np.concatenate(list(found.values()), axis=1)
    return Result(marginals, loading + first - steady, steady, memory)


def run_pyagrum(work: Workload) -> Result:
    """One reused engine, the fastest on the first rows, with evidence prepared beforehand."""
    import pyagrum as gum

    network, loading = timed(lambda: gum.loadBN(str(work.path)))
    nodes = [network.idFromName(name) for name in work.states]
    rows = [
        {n: c for n, c in zip(nodes, row, strict=True) if c >= 0} for row in work.codes.tolist()
    ]
    marginals = np.empty((len(rows), sum(map(len, work.states.values()))))

    def make(kind: str, threads: int) -> Any:
        engine = getattr(gum, kind)(network)
        engine.setNumberOfThreads(threads)
        return engine

    def answer(engine: Any, count: int) -> None:
        for i, evidence in enumerate(rows[:count]):
            engine.setEvidence(evidence)
            engine.makeInference()
            np.concatenate([engine.posterior(node).toarray() for node in nodes], out=marginals[i])

    options = itertools.product(("LazyPropagation", "ShaferShenoyInference"), (1, 2))
    kind, threads = min(options, key=lambda o: timed(lambda: answer(make(*o), 30))[1])
    engine, making = timed(lambda: make(kind, threads))
    steady = timed(lambda: answer(engine, len(rows)))[1]
    return Result(marginals, loading + making, steady, peak_memory(), f"{kind}, {threads} thread")


def main(argv: list[str]) -> None:
    """Run both sides on each network and print the comparison."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks networks", description=__doc__)
    parser.add_argument("names", nargs="*", default=NETWORKS)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument(
        "--peer-rows", type=int, default=500, help="time pyAgrum on the first so many"
    )
    options = parser.parse_args(argv)

    sides, ratios = [], []
    for name in options.names:
        work = isolated(make_workload, data_folder() / "bif" / f"{name}.bif", options.rows)
        ours = isolated(run_ours, work)
        peer = isolated(run_pyagrum, work._replace(codes=work.codes[: options.peer_rows]))
        peer = peer._replace(steady=peer.steady * options.rows / len(peer.marginals))
        error = float(np.abs(ours.marginals[: len(peer.marginals)] - peer.marginals).max())
        if not error <= TOLERANCE:
            raise SystemExit(f"{name}: the marginals differ by {error}")
        for side, result in (("psa_jax", ours), (f"pyAgrum ({peer.note})", peer)):
            speed = options.rows / result.steady
            sides.append([name, side, result.set_up, result.steady, speed, result.memory])
        total = (peer.set_up + peer.steady) / (ours.set_up + ours.steady)
        ratios.append([name, peer.steady / ours.steady, total, error])
    print_table(["network", "side", "set-up s", "steady s", "rows a second", "peak MiB"], sides)
    print_table(["network", "times faster", "with set-up", "largest difference"], ratios)
    print(f"Geometric mean: {statistics.geometric_mean(row[1] for row in ratios):.1f} times")
