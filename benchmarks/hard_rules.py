"""What random hard rules force, given some evidence, beside vector-logic."""

from __future__ import annotations

import argparse
import random
import statistics
from typing import NamedTuple

from benchmarks.measure import isolated, print_table, timed

SHAPES = ("({} && {}) => {}", "{} => ({} || {})", "{} <=> ({} && {})", "{} || {} || {}")
QUERIES, OBSERVED, TIME_LIMIT = 200, 3, 60
# For each query: None if it is impossible, and otherwise each variable's forced value or -1.
Answers = list[list[int] | None]


class Workload(NamedTuple):
    """Rules in the syntax that both engines read, and rows of evidence."""

    variables: list[str]
    rules: list[str]
    queries: list[dict[str, bool]]


class Result(NamedTuple):
    """One side's answers, and the seconds before the first query and for all of them."""

    answers: Answers
    set_up: float
    steady: float


def make_workload(variables: int, rules: int) -> Workload:
    """Rules on three variables each, and queries that observe a few."""
    noise, names = random.Random(0), [f"x{i}" for i in range(variables)]

    def literals() -> list[str]:
        return [noise.choice(("", "!")) + name for name in noise.sample(names, 3)]

    texts = [noise.choice(SHAPES).format(*literals()) for _ in range(rules)]
    seen = (noise.sample(names, OBSERVED) for _ in range(QUERIES))
    return Workload(names, texts, [{name: noise.random() < 0.5 for name in row} for row in seen])


def run_ours(work: Workload) -> Result:
    """A state is ruled out exactly where its log marginal is -inf."""
    import numpy as np

    from psa_jax import parse

    text = "\n".join([f"var {', '.join(work.variables)}", *(f"hard: {r}" for r in work.rules)])
    model, parsing = timed(lambda: parse(text))

    def answer() -> Answers:
        columns = {name: [row.get(name) for row in work.queries] for name in work.variables}
        logs = np.stack(list(model.log_marginals(columns).values()), axis=1)
        forced = np.where((logs > -np.inf).all(axis=2), -1, logs.argmax(axis=2))
        return [
            None if np.isnan(a).any() else b for a, b in zip(logs, forced.tolist(), strict=True)
        ]

    first = timed(answer)[1]
    answers, steady = timed(answer)
    return Result(answers, parsing + first - steady, steady)


def run_peer(work: Workload) -> Result:
    """Compile once, and then predict, as its documentation advises for many queries."""
    from vectorlogic import Engine

    def compiled() -> Engine:
        engine = Engine(work.variables, rules=work.rules)
        engine.compile()
        return engine

    def answer() -> Answers:
        results = map(engine.predict, work.queries)
        return [[r.get_value(name) for name in work.variables] if r else None for r in results]

    engine, set_up = timed(compiled)
    answers, steady = timed(answer)
    return Result(answers, set_up, steady)


def main(argv: list[str]) -> None:
    """Run both sides at each size and print the comparison."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks hard-rules", description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[20, 30, 40, 50, 60])
    options = parser.parse_args(argv)

    rows, ratios = [], []
    for size in options.sizes:
        work = make_workload(size, size)
        ours, peer = isolated(run_ours, work), isolated(run_peer, work, time_limit=TIME_LIMIT)
        row = [size, ours.set_up, ours.steady]
        if peer is None:
            rows.append([*row, f"over {TIME_LIMIT} s in all", "", "", ""])
            continue
        if ours.answers != peer.answers:
            raise SystemExit(f"The answers differ at {size} variables.")
        total = (peer.set_up + peer.steady) / (ours.set_up + ours.steady)
        ratios.append((peer.steady / ours.steady, total))
        rows.append([*row, peer.set_up, peer.steady, *ratios[-1]])
    sides = ["set-up s", "queries s", "vector-logic set-up s", "queries s"]
    print_table(["variables and rules", *sides, "times faster", "with set-up"], rows)
    if ratios:
        steady, total = map(statistics.geometric_mean, zip(*ratios, strict=True))
        print(f"Geometric mean: {steady:.1f} times, and {total:.1f} with set-up")
