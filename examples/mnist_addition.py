"""Learn to read digits from the sums of numbers alone.

    python -m examples.mnist_addition --digits 4

The network never sees a digit's label. Each image is in one sum only.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray
from rich.progress import track

from examples.addition_rules import addition_layer, sum_evidence

Images = Float[Array, "*batch 28 28"]
IMAGES_PER_STEP = 64


class Reader(nnx.Module):
    """A small convolutional network from an image to ten logits."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(1, 16, (5, 5), padding="VALID", rngs=rngs)
        self.second = nnx.Conv(16, 32, (5, 5), padding="VALID", rngs=rngs)
        self.hidden = nnx.Linear(512, 128, rngs=rngs)
        self.output = nnx.Linear(128, 10, rngs=rngs)

    def __call__(self, images: Images) -> Float[Array, "*batch 10"]:
        x = images.reshape(-1, 28, 28, 1)
        for convolution in (self.first, self.second):
            x = convolution(x)
            half = x.shape[1] // 2
            x = nnx.relu(x.reshape(len(x), half, 2, half, 2, -1).max(axis=(2, 4)))
        x = self.output(nnx.relu(self.hidden(x.reshape(len(x), -1))))
        return x.reshape(*images.shape[:-2], 10)


def load_images(validate: bool) -> list[np.ndarray]:
    """Training images and labels, then test images and labels."""
    path = Path(os.environ.get("PSA_DATA", Path(__file__).parents[2] / "shared/data"), "mnist.npz")
    if path.exists():
        data = np.load(path)
        x, y, held_out = data["x_train"] / 255, data["y_train"], 10_000
        if not validate:
            x, y = np.concatenate([x, data["x_test"] / 255]), np.append(y, data["y_test"])
    else:
        from sklearn.datasets import load_digits

        print(f"No {path}: using scikit-learn's 1,797 small digits instead.", file=sys.stderr)
        small = load_digits()
        x = np.pad(np.kron(small.images / 16, np.ones((3, 3))), ((0, 0), (2, 2), (2, 2)))
        y, held_out = small.target, 400
    x = x.astype(np.float32)
    return [x[:-held_out], y[:-held_out], x[-held_out:], y[-held_out:]]


def add_columns(labels: Int[np.ndarray, "sums 2 digits"]) -> Int[np.ndarray, "sums digits+1"]:
    """The digits of each sum, from the lowest place up."""
    total = np.pad(labels.sum(axis=1, dtype=np.int32), ((0, 0), (0, 1)))
    for place in range(labels.shape[2]):
        total[:, place + 1] += total[:, place] // 10
    return total % 10


def into_sums(
    count: int, digits: int, rng: np.random.Generator
) -> Int[np.ndarray, "sums 2 digits"]:
    """Which image stands at each place of each pair of numbers."""
    return rng.permutation(count)[: count - count % (2 * digits)].reshape(-1, 2, digits)


def jitter(key: PRNGKeyArray, images: Images) -> Images:
    """Move each image by up to two pixels."""
    padded = jnp.pad(images.reshape(-1, 28, 28), ((0, 0), (2, 2), (2, 2)))
    corners = jax.random.randint(key, (len(padded), 2), 0, 5)
    crop = jax.vmap(lambda image, corner: jax.lax.dynamic_slice(image, corner, (28, 28)))
    return crop(padded, corners).reshape(images.shape)


def sums_per_step(digits: int) -> int:
    """About the same number of images, whatever the length of the numbers."""
    return max(1, IMAGES_PER_STEP // (2 * digits))


def make_step(digits: int) -> Callable[..., Array]:
    """One step of training: the loss is -log P(the digits add up to the sum)."""
    layer = addition_layer(digits)

    @nnx.jit
    def step(
        reader: Reader, optimizer: nnx.Optimizer, key: PRNGKeyArray, images: Images, total: Array
    ) -> Array:
        def loss(reader: Reader) -> Array:
            logits = reader(jitter(key, images)).reshape(len(images), -1)
            return layer.semantic_loss(logits, sum_evidence(total)).mean() / digits

        value, gradient = nnx.value_and_grad(loss)(reader)
        optimizer.update(reader, gradient)
        return value

    return step


def main(argv: list[str] | None = None) -> tuple[float, float]:
    """Train, and print and return the accuracy on digits and on sums."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--digits", type=int, default=4, help="the length of each number")
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate", action="store_true", help="score held-out training images")
    options = parser.parse_args(argv)
    digits, rng = options.digits, np.random.default_rng(options.seed)

    images, labels, test_images, test_labels = load_images(options.validate)
    sums = into_sums(len(images), digits, rng)
    totals, size = add_columns(labels[sums]), sums_per_step(digits)
    passes = np.concatenate([rng.permutation(len(sums)) for _ in range(options.epochs)])
    batches = passes[: len(passes) - len(passes) % size].reshape(-1, size)

    reader, step, start = Reader(nnx.Rngs(options.seed)), make_step(digits), time.perf_counter()
    rate = optax.warmup_cosine_decay_schedule(0, 2e-3, len(batches) // 50, len(batches))
    optimizer = nnx.Optimizer(reader, optax.adamw(rate, weight_decay=0.05), wrt=nnx.Param)
    keys = np.asarray(jax.random.split(jax.random.PRNGKey(options.seed), len(batches)))
    for key, batch in track(zip(keys, batches, strict=True), "Training", total=len(batches)):
        step(reader, optimizer, key, images[sums[batch]], totals[batch]).block_until_ready()
    seconds = time.perf_counter() - start

    read = np.concatenate(
        [reader(part).argmax(axis=-1) for part in np.array_split(test_images, 10)]
    )
    # Many groupings of the same images, so that the score does not hang on one of them.
    tests = np.concatenate([into_sums(len(read), digits, rng) for _ in range(20)])
    right = (add_columns(read[tests]) == add_columns(test_labels[tests])).all(axis=1)
    accuracy = float((read == test_labels).mean()), float(right.mean())
    print(f"N = {digits}: digits {accuracy[0]:.2%}, sums {accuracy[1]:.2%}, {seconds:.0f} s")
    return accuracy


if __name__ == "__main__":
    main()
