"""The layer's share of a training step in MNIST addition, and how its cost grows with N."""

from __future__ import annotations

import argparse

import numpy as np

from benchmarks.measure import isolated, print_table, steady_time

# The growth is measured on one batch size, which a training step does not keep.
ROWS = 32


def measure(digits: int) -> list[float]:
    """Milliseconds of a whole step, of the layer's value and gradient in it, and at `ROWS` sums."""
    import jax
    import optax
    from flax import nnx

    from examples import mnist_addition as example
    from examples.addition_rules import addition_layer, sum_evidence

    rng, layer = np.random.default_rng(0), addition_layer(digits)
    gradient = jax.jit(
        jax.value_and_grad(lambda x, s: layer.semantic_loss(x, sum_evidence(s)).sum())
    )

    def totals(rows: int) -> np.ndarray:
        return example.add_columns(rng.integers(10, size=(rows, 2, digits)))

    def layer_time(rows: int) -> float:
        batch = jax.device_put((rng.normal(size=(rows, 20 * digits)), totals(rows)))
        return steady_time(lambda: jax.block_until_ready(gradient(*batch)))

    rows, reader, step = (
        example.sums_per_step(digits),
        example.Reader(nnx.Rngs(0)),
        example.make_step(digits),
    )
    optimizer = nnx.Optimizer(reader, optax.adamw(1e-3), wrt=nnx.Param)
    batch = jax.device_put(
        (jax.random.PRNGKey(0), rng.random((rows, 2, digits, 28, 28)), totals(rows))
    )
    step(reader, optimizer, *batch)
    whole = steady_time(lambda: step(reader, optimizer, *batch).block_until_ready())
    return [1000 * seconds for seconds in (whole, layer_time(rows), layer_time(ROWS))]


def main(argv: list[str]) -> None:
    """Print one line for each length of number."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks training", description=__doc__)
    parser.add_argument("digits", nargs="*", type=int, default=[1, 2, 4, 15, 100])
    lines = []
    for digits in parser.parse_args(argv).digits:
        whole, layer, fixed = isolated(measure, digits)
        lines.append([digits, whole, layer, f"{layer / whole:.1%}", fixed, 1000 * fixed / digits])
    header = [
        "N",
        "step ms",
        "layer ms",
        "share",
        f"layer at {ROWS} sums, ms",
        "microseconds a digit",
    ]
    print_table(header, lines)
