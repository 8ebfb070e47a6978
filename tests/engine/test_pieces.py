"""Many pieces behave as NumPy's split and concatenate do, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psa_jax as psa
from psa_jax.engine import pieces

SIZES = [1 + i % 3 for i in range(40)]
X = np.random.default_rng(0).normal(size=(4, sum(SIZES))).astype(np.float32)


def shuffled(split, join):
    def function(x):
        parts = [(i + 1) * jnp.sin(part) for i, part in enumerate(split(x))][::-1]
        parts[3] = jnp.ones_like(parts[3])  # one piece is unused, and one is constant
        return (join(parts) ** 2).sum(axis=-1)

    return function


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        lambda f: jax.jit(jax.vmap(jax.grad(f))),
        lambda f: jax.grad(lambda x: f(x).sum()),
        lambda f: jax.jit(lambda x: jax.vmap(jax.hessian(f), 1)(x.T)),
    ],
)
def test_against_plain_operations(transform):
    ours = shuffled(lambda x: pieces.split(x, SIZES), pieces.join)
    plain = shuffled(
        lambda x: jnp.split(x, np.cumsum(SIZES)[:-1], -1), lambda xs: jnp.concatenate(xs, -1)
    )
    assert_allclose(transform(ours)(X), transform(plain)(X), rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_many_variables_under_jit_on_a_mesh(kind):
    model = psa.parse("\n".join(f"0.5: x{i}" for i in range(40)))
    mesh = jax.make_mesh((4,), ("rows",), (kind,))
    logits = X[:, :40]
    soft = {f"x{i}": np.stack([0 * x, x], 1) for i, x in enumerate(logits.T)}
    placed = jax.device_put(soft, jax.NamedSharding(mesh, jax.P("rows")))

    def total(soft):
        return sum(p[:, 1].sum() for p in model.marginals(None, soft).values())

    def best(soft):
        found = model.most_probable(None, soft).assignment
        return found, model.encode(found)

    chance = 1 / (1 + np.exp(-logits))
    with jax.set_mesh(mesh):
        value, gradient = jax.jit(jax.value_and_grad(total))(placed)
        found, codes = jax.jit(best)(placed)
        draws = jax.jit(lambda soft: model.sample(jax.random.key(0), 3, None, soft))(placed)
    assert draws["x7"].shape == (4, 3)
    assert_allclose(value, chance.sum(), rtol=1e-5)
    slopes = np.stack([np.asarray(gradient[name])[:, 1] for name in soft], 1)
    assert_allclose(slopes, chance * (1 - chance), atol=1e-5)
    assert np.array_equal(np.stack([found[name] for name in soft], 1), logits > 0)
    assert np.array_equal(codes, logits > 0)
