"""Value and gradient of log P(the rules hold) in float32, beside PySDD + KLay's JAX back end."""

from __future__ import annotations

import argparse
import gc
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.families import FAMILIES, Addition, Clauses, Exactly, Family
from benchmarks.measure import isolated, peak_memory, print_table, steady_time, timed

# Set-up and memory are those of the first.
BATCHES = (128, 1, 1024)


class Result(NamedTuple):
    """Seconds from the rules to the first gradient, MiB, seconds a step, and the answers."""

    set_up: float
    memory: float
    steps: dict[int, float]
    answers: dict[int, tuple[np.ndarray, np.ndarray]]


def make_batch(family: Family, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Logits, and for addition the digits of a real sum from the lowest place up."""
    rng = np.random.default_rng(rows)
    total = np.zeros((rows, 0), np.int32)
    if isinstance(family, Addition):
        width, places = 20 * family.digits, 10 ** np.arange(family.digits + 1)
        sums = rng.integers(places[-1], size=(2, rows, 1)).sum(axis=0)
        total = (sums // places % 10).astype(np.int32)
    else:
        width = family.variables if isinstance(family, Clauses | Exactly) else family.box**6
    return rng.normal(size=(rows, width)).astype(np.float32), total


def our_layer(family: Family) -> Any:
    """What a user would write: the rules as text, and the layer."""
    import psa_jax as psa
    from examples.addition_rules import addition_layer

    if isinstance(family, Addition):
        return addition_layer(family.digits)
    if isinstance(family, Clauses | Exactly):
        names = ", ".join(f"x{i}" for i in range(1, family.variables + 1))
        lines = [f"var {names}"]
        if isinstance(family, Exactly):
            lines.append(f"hard: exactly({family.k}, {names})")
        else:
            literals = ([f"{'~' * (v < 0)}x{abs(v)}" for v in clause] for clause in family.clauses)
            lines += ["hard: " + " | ".join(clause) for clause in literals]
    else:
        lines = [f"var c{i} in 1..{family.box**2}" for i in range(family.box**4)]
        lines += [f"hard: c{i} != c{j}" for i, j in family.rivals()]
    return psa.nn.ReasoningLayer(psa.parse("\n".join(lines)))


def our_function(family: Family) -> Callable[..., Any]:
    """log P(the rules hold), from the logits and any sum."""
    from examples.addition_rules import sum_evidence

    layer = our_layer(family)
    if isinstance(family, Addition):
        return lambda logits, total: layer.log_partition(logits, sum_evidence(total))
    return lambda logits, _: layer.log_partition(logits)


def run(side: str, family: Family, batches: tuple[int, ...]) -> Result:
    """Measure one side. Imports and JAX's own start come before the clock."""
    import jax

    if side == "ours":
        import psa_jax.logic.lalr
        import psa_jax.nn  # noqa: F401
    else:
        from benchmarks.klay_circuits import log_probability
    jax.jit(lambda x: x + 1)(0.0)
    gc.collect()

    def build() -> Any:
        function = our_function(family) if side == "ours" else jax.vmap(log_probability(family))

        def total(*batch: Any) -> Any:
            values = function(*batch)
            return values.sum(), values

        return jax.jit(jax.grad(total, has_aux=True))

    step, set_up = timed(build)
    steps, answers, memory = {}, {}, 0.0
    for rows in batches:
        batch = jax.device_put(make_batch(family, rows))

        def call(batch: Any = batch) -> Any:
            return jax.block_until_ready(step(*batch))

        (gradient, values), first = timed(call)
        steps[rows], answers[rows] = steady_time(call), (np.asarray(values), np.asarray(gradient))
        if rows == batches[0]:
            set_up, memory = set_up + first, peak_memory()
    return Result(set_up, memory, steps, answers)


def main(argv: list[str]) -> None:
    """Run both sides on each family and print the comparison."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks layer", description=__doc__)
    parser.add_argument("names", nargs="*", default=FAMILIES, help=", ".join(FAMILIES))
    parser.add_argument("--batches", nargs="+", type=int, default=BATCHES)
    parser.add_argument("--time-limit", type=float, default=300, help="seconds for each KLay case")
    options = parser.parse_args(argv)
    batches = tuple(options.batches)

    sides, ratios = [], []
    for name in options.names:
        ours = isolated(run, "ours", FAMILIES[name], batches)
        peer = isolated(run, "KLay", FAMILIES[name], batches, time_limit=options.time_limit)
        for side, result in (("psa_jax", ours), ("KLay", peer)):
            if result is None:
                print(f"{name}: {side} did not finish in time, so the case is not in the means.")
            else:
                steps = [1000 * result.steps[rows] for rows in batches]
                sides.append([name, side, result.set_up, *steps, result.memory])
        if peer is not None:
            for rows in batches:
                for found, expected in zip(ours.answers[rows], peer.answers[rows], strict=True):
                    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4, err_msg=name)
            steps = [peer.steps[rows] / ours.steps[rows] for rows in batches]
            ratios.append([name, peer.set_up / ours.set_up, *steps, peer.memory / ours.memory])

    columns = [f"batch {rows}" for rows in batches]
    print_table(["case", "side", "set-up s", *(f"{c} ms" for c in columns), "peak MiB"], sides)
    means = map(statistics.geometric_mean, list(zip(*ratios, strict=True))[1:])
    if ratios:
        print_table(
            ["KLay / psa_jax", "set-up", *columns, "memory"], [*ratios, ["geometric mean", *means]]
        )
