"""The layer against enumeration, and inside Flax's and JAX's transformations."""

import itertools

import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from enumeration import CODES, RandomModel, finite_differences, random_formula, truth
from flax import nnx
from numpy.testing import assert_allclose

import psa_jax as psa
from psa_jax.nn import ReasoningLayer

INPUTS = ["n", "b", "colour", "a"]
SOFT = psa.parse("[first] 0.8: a -> b \n hard: a | c \n [second] 0.3: b & c")


def normalised(logits):
    def softmax(x):
        return x - np.logaddexp.reduce(x, axis=-1, keepdims=True)

    n, b, colour, a = np.split(np.asarray(logits, float), [4, 5, 8], axis=-1)
    pairs = {"b": np.concatenate([0 * b, b], -1), "a": np.concatenate([0 * a, a], -1)}
    return {name: softmax(x) for name, x in {"n": n, "colour": colour, **pairs}.items()}


@pytest.mark.parametrize("seed", range(2))
def test_every_output_against_enumeration(seed):
    random_model = RandomModel(seed)
    layer = ReasoningLayer(random_model.model, INPUTS)
    codes, labels = random_model.evidence(8)[0], random_model.evidence(8)[0]
    logits = random_model.numbers.normal(size=(8, layer.in_features)).astype(np.float32)
    soft = normalised(logits)
    p, marginals = random_model.probabilities(codes, soft), random_model.marginals(codes, soft)
    text, test = random_formula(random_model.rng, 2)

    found = layer(logits, codes)
    for name, expected in marginals.items():
        assert_allclose(np.exp(found[name]), expected, atol=2e-6)
    assert_allclose(layer.semantic_loss(logits, codes), -random_model.log_z(codes, soft), atol=5e-6)
    assert_allclose(np.exp(layer.log_probability(logits, text, codes)), p @ truth(test), atol=2e-6)
    agrees = ((labels[:, None] == CODES) | (labels[:, None] == -1)).all(axis=2)
    assert_allclose(
        np.exp(layer.log_likelihood(logits, labels, codes)), (p * agrees).sum(1), atol=2e-6
    )
    assert_allclose(
        layer.entropy(logits, codes), -(p * np.log(np.where(p > 0, p, 1))).sum(1), atol=1e-5
    )
    assert_allclose(np.exp(layer.most_probable(logits, codes).log_probability), p.max(1), rtol=1e-4)
    refined = layer.posterior_logits(logits, codes)
    assert_allclose(np.exp(refined[:, 5:8]), marginals["colour"], atol=2e-6)
    assert_allclose(jax.nn.sigmoid(refined[:, 8]), marginals["a"][:, 1], atol=2e-6)


def test_gradients_in_logits_and_weights():
    random_model = RandomModel(2)
    layer, nothing = ReasoningLayer(random_model.model, INPUTS), np.full((1, 9), -1)
    x = np.append(np.zeros(2), random_model.numbers.normal(size=11))

    def brute_force(x):
        arguments = nothing, normalised(x[None, :9]), x[9:]
        return (
            np.log(random_model.marginals(*arguments)["n"][:, 0]) + random_model.log_z(*arguments)
        )[0]

    def ours(x):
        return layer(x[:9], weights=x[9:])["n"][0] + layer.log_partition(x[:9], weights=x[9:])

    assert_allclose(jax.jit(jax.grad(ours))(x), finite_differences(brute_force, x), atol=5e-6)


def test_leading_axes_vmap_and_scan():
    layer = ReasoningLayer(SOFT, ["a", "c"])
    logits = jax.random.normal(jax.random.key(0), (3, 5, 2))
    whole = layer(logits)["b"]
    assert whole.shape == (3, 5, 2)

    def call(layer, x):
        return layer(x)["b"]

    assert_allclose(
        nnx.jit(nnx.vmap(call, in_axes=(None, 1), out_axes=1))(layer, logits), whole, atol=1e-6
    )
    assert_allclose(nnx.scan(call, in_axes=(None, 0), out_axes=0)(layer, logits), whole, atol=1e-6)
    assert_allclose(layer(logits[1, 2])["b"], whole[1, 2], atol=1e-6)


def test_a_stack_of_layers():
    layers = nnx.vmap(lambda: ReasoningLayer(SOFT), axis_size=2)()
    layers.weights[...] = jnp.array([[0.0, 1], [2, 3]])
    found = nnx.vmap(lambda layer: layer.log_partition(jnp.zeros(3)))(layers)
    assert_allclose(
        found,
        SOFT.with_weights(layers.weights[...]).log_partition() - np.float32(np.log(8)),
        atol=1e-6,
    )


def test_training_recovers_a_weight_and_leaves_a_frozen_one():
    data = SOFT.encode(SOFT.reweight("second", 0.9).sample(jax.random.key(0), 2000))
    layer = ReasoningLayer(SOFT, [], trainable=["second"])
    optimizer = nnx.Optimizer(layer, optax.adamw(0.1, weight_decay=1e-3), wrt=nnx.Param)

    @nnx.jit
    def step(layer, optimizer):
        optimizer.update(
            layer, nnx.grad(lambda m: -m.log_likelihood(jnp.zeros(0), data).mean())(layer)
        )

    with jax.numpy_dtype_promotion("standard"):  # which Adam needs
        for _ in range(150):
            step(layer, optimizer)
    first, _, second = layer.model.rules
    assert first.psi == 0.8
    assert second.psi == pytest.approx(0.9, abs=0.02)


def test_frozen_layers_have_no_parameters_and_are_told_apart_by_jit():
    call = nnx.jit(lambda layer: layer(jnp.zeros(1))["a"][1])
    for psi in (0.2, 0.7):
        layer = ReasoningLayer(psa.parse(f"{psi}: a"), trainable=False)
        assert not jax.tree.leaves(nnx.state(layer))
        assert_allclose(np.exp(call(layer)), psi, rtol=1e-6)


def test_weights_for_each_example():
    layer = ReasoningLayer(psa.parse("0.5: a"))
    weights, logits = np.array([[1.0], [-2.0]]), np.array([[0.5], [0.0]])
    assert_allclose(layer.posterior_logits(logits, weights=weights), weights + logits, atol=1e-6)


def test_linen_through_the_bridge():
    class Network(linen.Module):
        @linen.compact
        def __call__(self, x):
            return nnx.bridge.to_linen(ReasoningLayer, SOFT, inputs=["a", "c"])(linen.Dense(2)(x))[
                "b"
            ]

    x = jnp.ones((4, 3))
    variables = Network().init(jax.random.key(0), x)
    gradient = jax.jit(jax.grad(lambda v: Network().apply(v, x)[:, 1].sum()))(variables)
    leaves = jax.tree.leaves(gradient["params"])
    assert sorted(leaf.shape for leaf in leaves) == [(2,), (2,), (3, 2)]
    assert all(leaf.all() for leaf in leaves)


@pytest.mark.parametrize("text", [str(SOFT), "hard: a | b | c"])
def test_orbax_save_and_restore(tmp_path, text):
    def build(seed):
        return nnx.Sequential(
            nnx.Linear(2, 3, rngs=nnx.Rngs(seed)), ReasoningLayer(psa.parse(text))
        )

    network = build(0)
    nnx.update(network, jax.tree.map(lambda x: x + 1, nnx.state(network)))
    graph, shapes = nnx.split(nnx.eval_shape(lambda: build(1)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", nnx.state(network))
        checkpointer.wait_until_finished()
        restored = nnx.merge(graph, checkpointer.restore(tmp_path / "state", shapes))
    assert np.array_equal(restored(jnp.ones(2))["b"], network(jnp.ones(2))["b"])


def test_bfloat16_is_computed_in_float32():
    layer, logits = ReasoningLayer(SOFT), jnp.array([0.3, -7.1, 2.2], jnp.bfloat16)
    found = layer(logits)["b"]
    assert found.dtype == jnp.float32
    assert np.array_equal(found, layer(logits.astype(jnp.float32))["b"])
    assert jax.grad(layer.log_partition)(logits).dtype == jnp.bfloat16


def test_logits_of_a_thousand():
    layer, logits = ReasoningLayer(psa.parse("hard: a <-> b")), jnp.array([1000.0, -999.0])
    p = 1 / (1 + np.exp(-1))
    value, gradient = jax.value_and_grad(layer.log_partition)(logits)
    assert_allclose(value, np.logaddexp(-999, -1000), rtol=1e-7)
    assert_allclose(gradient, [p - 1, p], atol=1e-6)
    assert_allclose(layer.log_likelihood(logits, {"a": True}), np.log(p), atol=1e-6)
    # Entropy is the difference of two numbers near 1000, and has their rounding error.
    assert_allclose(layer.entropy(logits), -p * np.log(p) - (1 - p) * np.log(1 - p), atol=2e-4)
    assert_allclose(jax.grad(layer.entropy)(logits), [-p * (1 - p)] * 2, atol=2e-4)
    value, gradient = jax.value_and_grad(lambda x: layer(x)["b"][0])(jnp.array([1000.0, 1000.0]))
    assert_allclose(value, -2000, rtol=1e-7)
    assert_allclose(gradient, [-1, -1], atol=1e-6)


def test_masked_classes_and_impossible_examples():
    layer = ReasoningLayer(psa.parse("var k in {x, y, z} \n hard: a -> k == x \n 0.7: a | k == y"))
    never = -np.inf
    logits = jnp.array(
        [[never, 0, 1, 0.5], [never, 0, 0, np.inf], [never, never, never, 0], [1, 2, never, never]]
    )
    assert np.isnan(layer(logits)["a"][:, 0]).tolist() == [False, True, True, False]
    assert_allclose(
        np.exp(layer(logits)["k"][0]),
        np.array([0, 0.7, 0.3 * np.e]) / (0.7 + 0.3 * np.e),
        atol=1e-6,
    )

    def loss(layer, x):
        squared = jnp.exp(layer(x)["k"]) ** 2
        return (
            squared.sum()
            + (
                layer.semantic_loss(x) + layer.entropy(x) - layer.log_likelihood(x, {"k": "y"})
            ).sum()
        )

    gradient = nnx.jit(nnx.grad(loss, argnums=(0, 1)))
    (ours, of_logits), (clean, of_clean) = gradient(layer, logits), gradient(layer, logits[::3])
    assert np.isfinite(of_clean).all()
    assert_allclose(ours.weights[...], clean.weights[...], atol=1e-6)
    assert_allclose(of_logits[::3], of_clean, atol=1e-6)
    assert not of_logits[1:3].any()


def test_a_nan_logit_shows_in_its_own_row():
    layer = ReasoningLayer(SOFT)
    logits = jnp.where(jnp.eye(4, 3, dtype=bool), jnp.nan, 0.0)
    for values in (layer.log_partition(logits), layer(logits)["b"][:, 0], layer.entropy(logits)):
        assert np.isnan(values).tolist() == [True, True, True, False]


def test_samples_obey_the_hard_rules_whatever_the_logits():
    names = [f"x{i}" for i in range(12)]
    layer = ReasoningLayer(psa.parse(f"hard: exactly(3, {', '.join(names)})"))
    logits = jnp.array([[1000.0] * 12, [-1000.0] * 12, [0.0] * 12])
    draws = nnx.jit(lambda layer: layer.sample(jax.random.key(0), 2000, logits))(layer)
    stacked = np.stack([draws[name] for name in names], axis=-1)
    assert (stacked.sum(axis=-1) == 3).all()
    assert_allclose(stacked.mean(axis=1), 0.25, atol=0.04)


def test_the_carry_chain_adds():
    from examples.addition_rules import addition_layer, sum_evidence

    logits = np.random.default_rng(0).normal(size=(2, 2, 10))
    p = np.exp(logits) / np.exp(logits).sum(axis=-1, keepdims=True)
    expected = np.zeros(199)
    for a, b in itertools.product(range(100), repeat=2):
        expected[a + b] += p[0, 0, a % 10] * p[0, 1, a // 10] * p[1, 0, b % 10] * p[1, 1, b // 10]
    totals = np.arange(199)[:, None] // [1, 10, 100] % 10
    found = addition_layer(2).log_partition(logits.ravel(), sum_evidence(totals))
    assert_allclose(np.exp(found), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ReasoningLayer(SOFT, ["a", "z"]), "'z' is no variable"),
        (lambda: ReasoningLayer(SOFT, ["a", "a"]), "listed 2 times"),
        (lambda: ReasoningLayer("hard: a"), "psa.parse"),
        (lambda: ReasoningLayer(SOFT, trainable=[1]), "has no weight"),
        (lambda: ReasoningLayer(SOFT)(np.zeros((5, 4))), r"\[..., 3\], not \[5, 4\]"),
        (lambda: ReasoningLayer(SOFT)(np.zeros(3), weights=np.zeros(3)), r"shape \[2\]"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(psa.PSAError, match=message):
        call()


def test_a_stream_of_keys_is_no_key():
    with pytest.raises(psa.ModelError, match="one random key"):
        ReasoningLayer(SOFT).sample(nnx.Rngs(0), 2, jnp.zeros(3))
