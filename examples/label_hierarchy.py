"""Multi-label prediction under a hierarchy, with and without the reasoning layer.

    python -m examples.label_hierarchy

Each of scikit-learn's 8 x 8 digits (Alpaydin and Kaynak, UCI) gets 17 labels: its digit, and the
groups above it in a tree. Half of the training labels are hidden.
"""

import argparse

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Bool, Float, Int
from rich.progress import track
from sklearn.datasets import load_digits

import psa_jax as psa

TREE = {
    "even": ["small_even", "large_even"],
    "odd": ["unit_or_square", "odd_prime"],
    "odd_prime": ["d3", "d5", "d7"],
    "unit_or_square": ["d1", "d9"],
    "small_even": ["d0", "positive_small_even"],
    "positive_small_even": ["d2", "d4"],
    "large_even": ["d6", "d8"],
}
DIGITS = [f"d{digit}" for digit in range(10)]
MODEL = psa.Model(
    [f"hard: {group} <-> {' | '.join(members)}" for group, members in TREE.items()]
    + [f"hard: exactly(1, {', '.join(DIGITS)})"]
)
LAYER = psa.nn.ReasoningLayer(MODEL)


def train(
    x: Float[np.ndarray, "rows 64"],
    labels: Int[np.ndarray, "rows 17"],
    reason: bool,
    steps: int,
    seed: int,
) -> nnx.Module:
    """A network fitted to the labels that are not -1, through the layer or label by label."""
    rngs = nnx.Rngs(seed)
    network = nnx.Sequential(nnx.Linear(64, 64, rngs=rngs), nnx.relu, nnx.Linear(64, 17, rngs=rngs))
    optimizer = nnx.Optimizer(network, optax.adamw(5e-3, weight_decay=0.1), wrt=nnx.Param)

    def loss(network: nnx.Module) -> Array:
        if reason:
            return -LAYER.log_likelihood(network(x), labels).mean()
        each = optax.sigmoid_binary_cross_entropy(network(x), jnp.asarray(labels == 1, float))
        return jnp.where(labels >= 0, each, 0).sum(axis=1).mean()

    @nnx.jit
    def step(network: nnx.Module, optimizer: nnx.Optimizer) -> None:
        optimizer.update(network, nnx.grad(loss)(network))

    for _ in track(range(steps), "With the layer" if reason else "Without it    ", transient=True):
        step(network, optimizer)
    return network


def score(predicted: Bool[Array, "rows 17"], labels: Int[np.ndarray, "rows 17"]) -> list[float]:
    """The share of rows that break a rule, of rows with all labels right, and of labels right."""
    codes = np.asarray(predicted, np.int32)
    broken = np.asarray(MODEL.log_partition(codes)) == -np.inf
    return [broken.mean(), (codes == labels).all(axis=1).mean(), (codes == labels).mean()]


def main(argv: list[str] | None = None) -> dict[str, np.ndarray]:
    """Print and return the mean scores on held-out images."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args(argv)

    images, digit = load_digits(return_X_y=True)
    images = (images / 16).astype(np.float32)
    # The digit forces every other label, so the rules themselves fill them in.
    labels = np.asarray(MODEL.most_probable({d: digit == i for i, d in enumerate(DIGITS)}).codes)

    scores: dict[str, list[list[float]]] = {}
    for seed in range(options.seeds):
        rng = np.random.default_rng(seed)
        seen, test = np.split(rng.permutation(len(images)), [600])
        known = np.where(rng.random(labels[seen].shape) < 0.5, labels[seen], -1)
        plain, reasoned = (
            train(images[seen], known, reason, options.steps, seed)(images[test])
            for reason in (False, True)
        )
        predictions = {
            "no layer": plain > 0,
            "layer in prediction only": LAYER.most_probable(plain).codes,
            "layer in training too": LAYER.most_probable(reasoned).codes,
        }
        for name, predicted in predictions.items():
            scores.setdefault(name, []).append(score(predicted, labels[test]))

    means = {name: np.mean(runs, axis=0) for name, runs in scores.items()}
    print(f"{'':26}{'break a rule':>14}{'all labels right':>18}{'labels right':>14}")
    for name, (broken, rows, each) in means.items():
        print(f"{name:26}{broken:>14.1%}{rows:>18.1%}{each:>14.1%}")
    return means


if __name__ == "__main__":
    main()
