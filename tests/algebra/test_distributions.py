import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from psa_jax.algebra import Distribution, Space, StateVector
from psa_jax.errors import ImpossibleEvidenceError, ModelError


def factors(distribution):
    return np.exp(np.asarray(distribution.to_dense(), float))


def representations(p):
    return [p, p.orthogonalise(), p.orthogonalise(complete=True), p.reduce(), p.expand()]


@pytest.mark.parametrize("hard", [False, True])
def test_probabilities_in_every_representation(draw, hard):
    original, dense = draw.distribution(hard=hard)
    (s, a), (q, b) = draw.binary(), draw.binary()
    for p in representations(original):
        assert_allclose(factors(p), dense, rtol=1e-5)
        assert_allclose(np.exp(p.log_partition()), dense.sum(), rtol=1e-5)
        assert_allclose(np.exp(p.log_partition(s)), dense[a].sum(), rtol=1e-5)
        assert_allclose(p.probability(s), dense[a].sum() / dense.sum(), rtol=1e-5)
        if dense[b].any():
            assert_allclose(p.probability(s, q), dense[a & b].sum() / dense[b].sum(), rtol=1e-5)
        else:
            with pytest.raises(ImpossibleEvidenceError):
                p.probability(s, q)


@pytest.mark.parametrize("hard", [False, True])
def test_marginal_and_conditional(draw, hard):
    original, dense = draw.distribution(4, hard)
    table, axes = dense.reshape(draw.sizes), list(range(len(draw.sizes)))
    for p in representations(original)[:3]:
        for count in (0, 1, 2):
            kept = draw.rng.permutation(axes)[:count].tolist()
            induced = p.marginal([f"v{axis}" for axis in kept])
            assert_allclose(factors(induced), np.einsum(table, axes, kept).ravel(), rtol=1e-5)
        evidence = StateVector.evidence(draw.space, {"v0": 1})
        assert_allclose(factors(p.conditional(evidence)), table[1].ravel(), rtol=1e-5)
        assert_allclose(np.exp(p.conditional(evidence).log_partition()), table[1].sum(), rtol=1e-5)


@pytest.mark.parametrize("hard", [False, True])
def test_support_and_components(draw, hard):
    p, dense = draw.distribution(2, hard)
    for written in representations(p):
        assert written.support() == draw.support(dense)
    parts = p.components()
    assert sum(parts) == p
    assert all(first.is_independent(second) for first in parts[:1] for second in parts[1:])


def test_energies(draw):
    (p, a), (q, b), (s, inside) = draw.distribution(hard=True), draw.distribution(), draw.binary()
    assert_allclose(factors(p + q), a * b, rtol=1e-5)
    assert_allclose(factors(p - q), a / b, rtol=1e-5)
    assert_allclose(factors(2 * p), a**2, rtol=1e-5)
    assert_allclose(factors(p.at_temperature(2)), a**0.5, rtol=1e-5)
    assert_allclose(factors(p.at_temperature(np.inf)), a > 0)
    assert_allclose(factors(s * p), np.where(inside, a, 1), rtol=1e-5)
    assert_allclose(np.exp(-p.hamiltonian(draw.states)), a, rtol=1e-5)
    assert Distribution.from_energy(p.energy()) == p != q
    assert_array_equal(factors(p.deterministic_limit()), np.isclose(a, a.max(), rtol=1e-9))


def test_a_forbidden_state_hides_a_variable():
    assert Distribution.parse("1 - | 0; 1 1 | 3").support() == ("X1",)
    assert Distribution.parse("1 - | 0; 0 - | 0; - 1 | 3").support() == ()


def test_hundreds_of_variables_in_float32():
    n = 400
    clause = StateVector.from_formula(" | ".join(f"X{i + 1}" for i in range(n)))
    rare = ~clause
    p = rare | 2.0**100
    assert p.log_partition().dtype == np.float32
    assert_allclose(p.log_partition(), n * math.log(2), rtol=1e-7)
    assert_allclose(p.log_probability(rare), -300 * math.log(2), rtol=1e-7)
    assert_allclose(p.probability("X7"), 0.5, rtol=1e-6)
    # The ground states number 1 in 2^400, which no difference of floats would leave.
    assert_allclose((clause | 0).log_partition(), 0, atol=1e-6)
    assert_allclose(((clause | 0) + (rare | 3)).log_partition(), math.log(3), atol=1e-6)


def test_independent_rules_factorise():
    n = 300
    p = Distribution.from_rules("\n".join(f"0.01: v{i}" for i in range(n)))
    assert len(p.components()) == n
    assert p.support() == p.space.names
    assert_allclose(p.log_partition(), 0, atol=1e-4)
    assert_allclose(p.log_partition(np.ones(n, int)), n * math.log(0.01), rtol=1e-6)
    assert_allclose(p.log_probability(np.ones(n, int)), n * math.log(0.01), rtol=1e-6)
    assert_allclose(p.probability("v0", {f"v{i}": True for i in range(1, n)}), 0.01, rtol=1e-6)
    assert_allclose(factors(p.marginal("v5")), [0.99, 0.01], rtol=1e-4)


def test_evidence_cuts_a_star_into_components():
    p = Distribution.from_rules("\n".join(f"0.8: x{i} -> y" for i in range(100)))
    assert p.support() == p.space.names
    assert_allclose(p.probability("x3", {"y": False}), 0.2, rtol=1e-6)
    assert p.markov_blanket("x3", {"y": False}) == p.markov_blanket("y", {"y": False}) == ()


def test_a_chain_of_hard_rules_stays_small():
    p = Distribution.from_rules("\n".join(f"hard: v{i} -> v{i + 1}" for i in range(40)))
    assert_allclose(np.exp(p.log_partition()), 42, rtol=1e-6)
    assert_allclose(factors(p.marginal("v0")), [41, 1], rtol=1e-6)
    assert p.support() == p.space.names


@pytest.mark.parametrize(
    ("rules", "expected"),
    [("hard: a | b", 2 / 3), ("logit 1000: a | b", 2 / 3), ("logit 200: a\nlogit 200: ~a", 0.5)],
)
@pytest.mark.parametrize("parameterisation", ["psi", "odds", "background"])
def test_extreme_strengths(rules, expected, parameterisation):
    p = Distribution.from_rules(rules, parameterisation=parameterisation)
    assert_allclose(p.probability("a"), expected, rtol=1e-6)


def test_a_contradiction_elsewhere_makes_every_query_impossible():
    p = Distribution.from_rules("0.7: b\nhard: a\nhard: ~a")
    assert p.log_partition() == -np.inf
    assert p.marginal("b").log_partition() == p.deterministic_limit().log_partition() == -np.inf
    with pytest.raises(ImpossibleEvidenceError):
        p.probability("b")


def test_no_rows_is_uniform():
    p = Distribution.parse("", Space({"a": bool, "b": range(3)}))
    assert_allclose(np.exp(p.log_partition()), 6, rtol=1e-6)
    assert_allclose(factors(p.marginal("a")), [3, 3], rtol=1e-6)
    assert p.probability("false") == 0
    with pytest.raises(ImpossibleEvidenceError):
        p.probability("a", "false")


def test_float64(float64, draws):
    p, dense = draws(0, (2, 3, 4)).distribution()
    assert p.log_partition().dtype == np.float64
    assert_allclose(p.reduce().log_partition(), np.log(dense.sum()), rtol=1e-14)
    assert_array_equal(Distribution.parse(str(p)).log_weights, p.log_weights)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda p, s: -p, "finite or -inf"),
        (lambda p, s: p + s, "Expected a Distribution"),
        (lambda p, s: p * p, "Expected a StateVector"),
        (lambda p, s: p.probability(p), "not a Distribution"),
        (lambda p, s: p.probability(2 * s), "binary"),
        (lambda p, s: p.marginal(["X1", "X1"]), "more than once"),
        (lambda p, s: p.marginal(["X9"]), "Unknown variable"),
        (lambda p, s: p.at_temperature(-1), "at least 0"),
        (lambda p, s: p.at_temperature(0), "deterministic_limit"),
        (lambda p, s: p.with_log_weights([np.inf, 0]), r"not inf at \[0\]"),
        (lambda p, s: Distribution.parse("1 -"), "needs a factor"),
        (lambda p, s: Distribution.from_rule(s, 1.5), "between 0 and 1"),
        (lambda p, s: Distribution.from_rule(s), "one strength"),
        (lambda p, s: Distribution.from_rule("X1", 0.5), "Expected a StateVector"),
        (lambda p, s: Distribution.from_rule(s, 0.5, parameterisation="phi"), "'odds'"),
        (lambda p, s: Distribution.from_rules("0.5: a", [1, 2]), "Expected 1 logits"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(ModelError, match=message):
        action(Distribution.parse("1 - | 0; - 1 | 2"), StateVector.parse("1 -"))
