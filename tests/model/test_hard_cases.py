"""Inputs that break tools like this one, with closed-form answers."""

import itertools
import math
import random

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psa_jax as psa

HUNDRED = [f"x{i}" for i in range(100)]


def test_impossible_evidence_names_the_rule_and_the_observations():
    model = psa.parse("[either] hard: e <-> l | t \n hard: u | v \n 0.3: l")
    evidence = {"e": True, "l": False, "t": False, "u": False}
    assert model.log_partition(evidence) == -np.inf
    queries = (
        model.marginals,
        model.most_probable,
        model.entropy,
        lambda e: model.probability("v", e),
        lambda e: model.sample(jax.random.key(0), 3, e),
    )
    for query in queries:
        with pytest.raises(psa.ImpossibleEvidenceError) as caught:
            query(evidence)
        assert str(caught.value).splitlines()[1:] == [
            "  rule [either] hard: e <-> l | t",
            "  observed e = true",
            "  observed l = false",
            "  observed t = false",
        ]


def test_a_clash_that_propagation_misses_is_minimal_too():
    model = psa.parse("hard: a ^ b \n hard: p | q \n hard: b ^ c \n hard: g -> c ^ a")
    with pytest.raises(psa.ImpossibleEvidenceError) as caught:
        model.marginals({"p": False}, {"g": [-np.inf, 0]})
    assert [line.strip() for line in str(caught.value).splitlines()[1:]] == [
        "rule hard: a ^ b",
        "rule hard: b ^ c",
        "rule hard: g -> c ^ a",
        "log-likelihood -inf for g in {false}",
    ]


def test_two_thousand_unlikely_observations():
    model = psa.parse("\n".join(f"0.01: v{i}" for i in range(2000)))
    evidence = dict.fromkeys(model.variables, True)
    value, gradient = jax.value_and_grad(lambda m: m.log_partition(evidence))(model)
    assert_allclose(value, 2000 * math.log(0.01), rtol=1e-6)
    assert_allclose(gradient.weights, 0.99, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("hard: a | b", 2 / 3),
        ("logit 1000: a | b", 2 / 3),
        ("logit 1e30: a | b", 2 / 3),
        ("logit 200: a \n logit 200: ~a", 1 / 2),
        ("logit 100001: a \n logit 100000: ~a", 1 / (1 + math.exp(-1))),
    ],
)
def test_extreme_weights(text, expected):
    model = psa.parse(text)
    assert_allclose(model.probability("a"), expected, rtol=1e-3 if "1000" in text else 1e-6)
    assert_allclose(model.marginals()["a"][1], expected, rtol=1e-3 if "1000" in text else 1e-6)


def test_past_the_range_of_the_exponent_is_an_error_and_not_a_guess():
    model = psa.parse("logit 1e9: a \n logit 1e9: ~a \n 0.7: b")
    assert_allclose(model.log_partition(), -1e9, rtol=1e-6)
    with pytest.raises(psa.PSAError, match="jax_enable_x64"):
        model.marginals()
    with jax.enable_x64(True):
        assert_allclose(model.marginals()["b"][1], 0.7)


def test_soft_evidence_that_kills_a_whole_sub_sum():
    model = psa.parse("var k in {x, y, z} \n hard: a -> k == x \n 0.8: a -> b \n 0.6: k == y")
    soft = np.array([-np.inf, 0.0, 0.0], np.float32)
    marginals = model.marginals(None, {"k": soft})
    assert marginals["a"].tolist() == [1, 0]
    assert_allclose(marginals["k"], [0, 0.6, 0.4], atol=1e-6)
    assert model.most_probable(None, {"k": soft}).assignment["k"] == "y"

    def log_z(values):
        return model.log_partition(None, {"k": values})

    assert_allclose(jax.grad(log_z)(soft), [0, 0.6, 0.4], atol=1e-6)
    covariance = [[0, 0, 0], [0, 0.24, -0.24], [0, -0.24, 0.24]]
    assert_allclose(jax.jit(jax.hessian(log_z))(soft), covariance, atol=1e-6)


@pytest.mark.parametrize("mask", [-1e4, -1e9, np.finfo(np.float32).min])
def test_large_finite_masks(mask):
    model = psa.parse("var k in {x, y, z} \n 0.8: a -> k == x")
    soft = {"k": np.array([mask, 0, 0]), "a": np.array([mask, mask])}
    assert_allclose(model.marginals(None, soft)["a"], [0.8, 0.2], rtol=1e-6)
    assert_allclose(model.marginals({"k": "x"}, {"k": soft["k"]})["a"], [0.5, 0.5], rtol=1e-6)
    assert_allclose(model.log_partition(None, soft), mask + math.log(2), rtol=1e-6)


def test_gradient_of_a_log_marginal_far_below_the_smallest_float():
    model = psa.parse("hard: a <-> b")

    def loss(x):
        return model.log_marginals(None, {"a": x})["b"][1]

    value, gradient = jax.value_and_grad(loss)(np.array([0, -900], np.float32))
    assert_allclose(value, -900, rtol=1e-6)
    assert_allclose(gradient, [-1, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("lines", "z", "count"),
    [
        ([], 1, 1),
        (["var a"], 2, 2),
        (["hard: a | ~a"], 2, 2),
        (["0.3: a | ~a", "0.3: false"], 2 * 0.3 * 0.7, 2),
        (["hard: false", "0.5: a"], 0, 0),
        (["hard: a", "hard: ~a"], 0, 0),
        (["var n in 1..5", "0.8: a"], 5, 10),
        (["var n in 3..3", "var r real", "0.8: n == 3"], 0.8, 1),
        (["0: a", "1: a | b"], 1, 1),
    ],
)
def test_degenerate_models(lines, z, count):
    for order in itertools.permutations(lines):
        model = psa.parse("\n".join(order))
        assert_allclose(np.exp(model.log_partition()), z, rtol=1e-6)
        assert model.count() == count
    if z:
        assert set(model.most_probable().assignment) == set(model.variables)
        assert_allclose([p.sum() for p in model.marginals().values()], 1, rtol=1e-6)
        assert model.probability("true") == 1
    else:
        with pytest.raises(psa.ImpossibleEvidenceError, match="allows no state"):
            model.marginals()


def test_brackets_and_repeats_change_nothing():
    forms = [
        "a & b & c | d",
        "d | (a & (b & c))",
        "(c & b) & a & a | d | d",
        "~(~d & ~(a & b & c))",
    ]
    values = [psa.parse(f"var a, b, c, d \n 0.8: {form}").log_partition() for form in forms]
    assert_allclose(values, math.log(9 * 0.8 + 7 * 0.2), rtol=1e-6)


def test_a_chain_of_a_thousand():
    model = psa.parse("\n".join(f"0.9: x{i} <-> x{i + 1}" for i in range(999)))
    assert model.plan().rows < 10 * 1000
    assert_allclose(model.log_partition(), math.log(2), atol=1e-4)
    marginals = model.marginals({"x0": True})
    assert_allclose([p[1] for p in marginals.values()], (1 + 0.8 ** np.arange(1000)) / 2, atol=2e-6)
    assert all(model.most_probable({"x500": True}).assignment.values())


@pytest.mark.parametrize(
    ("formula", "count", "rows"),
    [
        (" | ".join(HUNDRED), 2**100 - 1, 1000),
        (" ^ ".join(HUNDRED), 2**99, 1000),
        (f"exactly(50, {', '.join(HUNDRED)})", math.comb(100, 50), 15_000),
    ],
    ids=["clause", "parity", "exactly"],
)
def test_wide_rules_stay_small(formula, count, rows):
    hard, soft = psa.parse(f"hard: {formula}"), psa.parse(f"0.9: {formula}")
    assert max(hard.plan().rows, soft.plan().rows) < rows
    assert hard.count() == count
    assert_allclose(soft.log_partition(), math.log(0.9 * count + 0.1 * (2**100 - count)), rtol=1e-6)


def test_wide_rules_follow_the_other_rules_whatever_their_order():
    declared, written = random.Random(0).sample(HUNDRED, 100), random.Random(1).sample(HUNDRED, 100)
    path = "\n".join(f"hard: ~x{i} | ~x{i + 1}" for i in range(99))
    wide = f"hard: exactly(10, {', '.join(written)}) \n hard: {' | '.join(declared)}"
    model = psa.parse(f"var {', '.join(declared)} \n {path} \n {wide}")
    assert model.count() == math.comb(91, 10)
    assert model.plan().rows < 50_000


def test_long_arithmetic():
    model = psa.parse(
        "var s, e, n, d, m, o, r, y in 0..9 \n hard: s > 0 & m > 0 \n"
        "hard: 1000*s + 100*e + 10*n + d + 1000*m + 100*o + 10*r + e"
        " == 10000*m + 1000*o + 100*n + 10*e + y \n"
        + "\n".join(f"hard: {a} != {b}" for a, b in itertools.combinations("sendmory", 2))
    )
    assert model.count() == 1
    assert "".join(map(str, model.most_probable().assignment.values())) == "95671082"


def test_variables_with_more_states_than_a_word():
    model = psa.parse("var a, b in 0..199 \n var c in 0..40 \n hard: a + c == b \n 0.75: a < 50")
    pairs = [(a, c) for a in range(200) for c in range(41) if a + c < 200]
    assert model.count() == len(pairs)
    z = sum(0.75 if a < 50 else 0.25 for a, _ in pairs)
    assert_allclose(model.marginals()["c"][40], (0.75 * 50 + 0.25 * 110) / z, rtol=1e-5)


def test_ties_give_one_real_optimum():
    model = psa.parse("\n".join(f"hard: x{i} ^ x{i + 1}" for i in range(20)))
    best = model.most_probable()
    assert model.log_partition(best.assignment) == 0
    assert_allclose(best.log_probability, math.log(0.5), rtol=1e-6)


def test_zero_rows_and_nothing_observed():
    model = psa.parse("0.9: a -> b")
    for evidence in ({"a": []}, np.zeros((0, 2), int)):
        assert model.log_partition(evidence).shape == (0,)
        assert model.probability("a | b", evidence).shape == (0,)
        assert model.marginals(evidence)["b"].shape == (0, 2)
        assert model.most_probable(evidence).assignment["a"].shape == (0,)
        assert model.sample(jax.random.key(0), 3, evidence)["a"].shape == (0, 3)
    assert jax.jit(model.marginals)(np.zeros((0, 2), int))["b"].shape == (0, 2)
    assert model.sample(jax.random.key(0), 0)["a"].shape == (0,)
    assert_allclose(model.probability("b", {"a": [None]}), [1.8 / 2.8], rtol=1e-6)
