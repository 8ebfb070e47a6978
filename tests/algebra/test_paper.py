"""The worked examples and identities of the paper, in its order."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from psa_jax.algebra import Distribution, Space, StateVector
from psa_jax.errors import ImpossibleEvidenceError, ModelError

A, B = 0.75, -2.5
PSI = dict(
    zip([f"psi{i}" for i in range(1, 9)], [0.8, 0.65, 1.7, 0.3, 2.9, 0.11, 1.3, 0.47], strict=True)
)
PHI = {"phi1": 0.2, "phi2": 1.9, "phi3": 0.6, "phi4": 3.1}
psi1, psi2, psi3, psi4, psi5, psi6, psi7, psi8 = PSI.values()


def vector(text):
    return StateVector.parse(text, parameters={"a": A, "b": B, "psi": np.exp(-A)})


def distribution(text):
    return Distribution.parse(text, parameters=PSI | PHI)


def hat(p, s=None):
    return np.exp(float(p.log_partition(s)))


def close(actual, expected):
    assert_allclose(actual, expected, rtol=2e-6)


def rows(matrix):
    return sorted(str(row) for row in matrix.rows())


@pytest.fixture
def five_rows():
    return distribution("0 0 - | psi1; - 1 1 | psi2; 1 - 0 | psi3; 0 1 0 | psi4; 1 0 1 | psi5")


Z = 2 * psi1 + 2 * psi2 + 2 * psi3 + psi4 + psi5


def test_2_compact_notation():
    compact, full = vector("1 - -; 0 0 -"), vector("100; 101; 110; 111; 000; 001")
    assert compact == full
    assert rows(compact.expand()) == rows(full)
    assert full.reduce().row_count == 2
    assert (full.support(), full.free_variables()) == (("X1", "X2"), ("X3",))
    assert vector("{1 - 0}") == StateVector.from_formula("X1 & ~X3", 3)


def test_2_duplicates_and_state_counters():
    assert vector("1 -; - 0").to_dense().tolist() == [1, 0, 1, 1]
    assert vector("1 : 1 -; 1 : - 0").to_dense().tolist() == [1, 0, 2, 1]
    assert vector("0 0; 1 1").to_dense().tolist() == [1, 0, 0, 1]
    assert vector("0 1; 1 -").to_dense().tolist() == [0, 1, 1, 1]


def test_2_zero_and_one():
    s, zero, one = vector("a : 0 0 -; b : 1 - 0"), StateVector.zero(3), StateVector.one(3)
    assert s.to_dense().tolist() == [A, A, 0, 0, B, 0, B, 0]
    assert str(one) == "- - -"
    assert (s * one, s * zero, s + zero) == (s, zero, s)
    assert zero.ground_states() == one


def test_2_hybrid_notation():
    s, q = vector("1 : 0 -; 1 : - 0"), vector("1 : 0 0")
    assert A * s == vector("a : 0 -; a : - 0") == vector("2*a : 0 0; a : 0 1; a : 1 0; 0 : 1 1")
    assert B * q == vector("b : 0 0") == vector("b : 0 0; 0 : 0 1; 0 : 1 0; 0 : 1 1")
    assert A * s + B * q == vector("2*a + b : 0 0; a : 0 1; a : 1 0; 0 : 1 1")
    assert s * q == vector("2 : 0 0")


def test_2_binary_vectors():
    assert str(vector("1 - -") * vector("- - 0")) == "1 - 0"
    s, q = vector("1 : 1 -; 1 : 0 1"), vector("1 : - 0; 1 : 0 1")
    assert s == vector("1 : 1 1; 1 : 1 0; 1 : 0 1; 0 : 0 0")
    assert q == vector("0 : 1 1; 1 : 1 0; 1 : 0 1; 1 : 0 0")
    assert rows(s * q) == ["0 1", "1 0"]
    assert s * s == s
    assert (s & q, s | q, s.difference(q)) == (s * q, s + q - s * q, s - s * q)
    zero, one = StateVector.zero(2), StateVector.one(2)
    assert (s & zero, s & one, s | zero, s | one) == (zero, s, s, one)
    assert (s.difference(zero), s.difference(one)) == (s, zero)
    assert not (s + q).is_binary()
    assert (s + ~s).is_binary()
    assert s.cardinality() == s @ s == 3
    assert (s * q).cardinality() == s @ q == 2


def test_2_exponential_factors():
    written = vector("a : 1 - 0; a : 1 0 -")
    assert written == vector("1 - 0 | psi; 1 0 - | psi")
    assert written.coordinate([1, 0, 0]) == 2 * A  # The two rows overlap, so s is not binary.
    with pytest.raises(ModelError, match="binary"):
        written / A | 0.5
    s, phi, psi = vector("1 - 0; 1 0 -"), np.exp(-A), np.exp(-B)
    assert (s | phi).energy() == A * s
    assert (s | phi) + (s | psi) == s | phi * psi == Distribution.from_energy((A + B) * s)
    close(hat(s | phi, [0, 0, 0]), 1)


def test_3_1_probability_of_a_state_vector(five_rows):
    close(hat(five_rows), Z)
    close(hat(five_rows, StateVector.one(3)), Z)
    close(five_rows.probability(vector("1 - 0; - 0 1")), (2 * psi3 + psi1 + psi5) / Z)


def test_3_1_overlapping_vectors_multiply():
    p = (vector("0 0; 0 1") | psi1) + (vector("0 1; 1 -") | psi2)
    assert p == distribution("0 0 | psi1; 0 1 | psi1 * psi2; 1 0 | psi2; 1 1 | psi2")


def test_3_1_hamiltonian():
    p = distribution("0 - | psi1; 1 - | psi3")
    close(p.hamiltonian([[0, 1], [1, 1]]), -np.log([psi1, psi3]))
    close(p.hamiltonian({"X1": True}), -np.log(psi3))


def test_3_2_induced_distribution(five_rows):
    induced = five_rows.marginal(["X2", "X3"])
    assert induced == distribution(
        "X2 X3; 0 0 | psi1 + psi3; 0 1 | psi1 + psi5; 1 0 | psi3 + psi4; 1 1 | 2 * psi2"
    )
    close(hat(induced), Z)


def test_3_2_marginalising_over_free_variables():
    p = distribution("00-- | psi1; 01-- | psi2; 10-- | psi3; 11-- | psi4")
    expected = distribution("00 | 4*psi1; 01 | 4*psi2; 10 | 4*psi3; 11 | 4*psi4")
    assert p.marginal(p.support()) == expected


def test_3_3_evidence_vector(five_rows):
    e = StateVector.evidence(3, {"X1": 1, "X2": 0})
    assert (str(e), e.free_variables()) == ("1 0 -", ("X3",))
    close(five_rows.probability(e), (psi3 + psi5) / Z)


def test_3_4_and_3_5_conditional_distribution():
    p = distribution("; ".join(f"{i:03b} | psi{i + 1}" for i in range(8)))
    e = vector("1 - -")
    eta = p.conditional(e)
    close(hat(p), sum(PSI.values()))
    assert eta == distribution("X2 X3; 0 0 | psi5; 0 1 | psi6; 1 0 | psi7; 1 1 | psi8")
    assert eta == (e * p).conditional(e)
    close([hat(eta), hat(p, e)], psi5 + psi6 + psi7 + psi8)
    s, delta0, delta1 = vector("1 1 -; - 0 0"), vector("- - 0"), vector("- - 1")
    close(hat(p, e * s), hat(eta, s.conditional(e)))
    close(hat(p, e * delta1), hat(eta, delta1))
    assert (e * delta0, e * delta1) == (vector("1 - 0"), vector("1 - 1"))
    ratios = [
        p.probability(delta1, given=e),
        hat(p, e * delta1) / (hat(p, e * delta1) + hat(p, e * delta0)),
        hat(eta, delta1) / (hat(eta, delta1) + hat(eta, delta0)),
    ]
    close(ratios, (psi6 + psi8) / (psi5 + psi6 + psi7 + psi8))


def test_3_6_and_5_1_additivity(five_rows):
    s, q = vector("1 - 0; 0 0 1"), vector("- 1 1")
    close(hat(five_rows, s + q), hat(five_rows, s) + hat(five_rows, q))
    close(hat(five_rows, s), sum(hat(five_rows.conditional(e)) for e in s.rows()))
    close(hat(five_rows + (s | psi6), [1, 1, 0]), psi3 * psi6)


def test_3_6_factorisation():
    p1 = distribution("00--- | phi1; 01--- | phi2; 10--- | phi3; 11--- | phi4")
    p2 = distribution("---00 | psi1; ---01 | psi2; ---10 | psi3; ---11 | psi4")
    phis, psis = sum(PHI.values()), psi1 + psi2 + psi3 + psi4
    assert p1.is_independent(p2)
    assert not p1.is_independent(p1 + p2)
    assert (p1 + p2).components() == (p1, p2)
    close([hat(p1), hat(p2)], [2**3 * phis, 2**3 * psis])
    total = (p1 + p2).orthogonalise()
    assert total.row_count == 16
    assert total.rows()[1] == distribution("0 0 - 0 1 | phi1 * psi2")
    close([hat(total), hat(p1 + p2), hat(p1) * hat(p2) / 2**5], 2 * phis * psis)
    uniform = StateVector.one(5) | psi8
    close([hat(uniform), hat(uniform + p2)], [2**5 * psi8, psi8 * hat(p2)])


def test_4_1_weighted_rule_and_deterministic_limit():
    s = StateVector.from_formula("X1 | X2 -> X3")
    assert Distribution.from_rule(s, psi1) == (s | psi1) + (~s | 1 - psi1)
    for epsilon in (1e-2, 1e-4, 0):
        close(hat(Distribution.from_rule(s, 1 - epsilon)), 5 - 2 * epsilon)
    prohibited = Distribution.from_energy(2 * ~s)
    for temperature in (1, 0.25):
        close(hat(prohibited.at_temperature(temperature)), 5 + 3 * np.exp(-2 / temperature))
    hard = Distribution.from_rule(s, 1)
    assert prohibited.at_temperature(0) == hard
    assert Distribution.from_rule(s, psi1).deterministic_limit() == hard
    assert hard.energy().ground_states() == s


def test_4_1_an_inconsistent_rule_has_no_limit():
    p = Distribution.from_rule(StateVector.from_formula("a & ~a"), 1)
    assert hat(p) == 0
    with pytest.raises(ImpossibleEvidenceError):
        p.probability("a")


RULES = f"{psi1}: X1 | X2 -> X3\n{psi2}: X3 | X4 -> X5"


def test_4_2_system_of_rules_and_background_form():
    s1, s2 = (StateVector.from_formula(f, 5) for f in ("X1 | X2 -> X3", "X3 | X4 -> X5"))
    p = Distribution.from_rules(RULES)
    close(hat(p, [1, 0, 0, 0, 0]), (1 - psi1) * psi2)
    written = (
        (StateVector.one(5) | (1 - psi1) * (1 - psi2))
        + (s1 | psi1 / (1 - psi1))
        + (s2 | psi2 / (1 - psi2))
    )
    background = Distribution.from_rules(RULES, parameterisation="background")
    assert p == written == background
    assert str(background.rows()[0]) == "- - - - - | 0.07"
    assert background.row_count == 1 + s1.row_count + s2.row_count
    assert hat(p + Distribution.from_rule(s1, 1), ~s1) == 0


def test_4_3_partition_function_in_three_representations():
    s1, s2, s3 = vector("1 - - -"), vector("0 1 1 -; 0 0 - 0"), vector("- - 1 -")
    base = StateVector.one(4) | psi8
    complete = (s1 | psi1) + (s2 | psi2) + (~(s1 | s2) | psi3)
    close(hat(complete), 8 * psi1 + 4 * psi2 + 4 * psi3)
    close(hat(base + (s1 | psi1) + (s2 | psi2)), psi8 * (2**4 + (psi1 - 1) * 8 + (psi2 - 1) * 4))
    pair = (s1 | psi1) + (s3 | psi3)
    parts = (s1.difference(s3) | psi1) + (s1 * s3 | psi1 * psi3) + (s3.difference(s1) | psi3)
    assert pair.orthogonalise() == parts
    assert pair.orthogonalise().row_count == 3
    close(hat(base + pair), psi8 * (2**4 + 4 * (psi1 + psi1 * psi3 + psi3 - 3)))


def test_5_2_equivalent_models():
    s = StateVector.from_formula("X1 | X2 -> X3")
    k, omega = s.cardinality(), psi1 / (1 - psi1)
    odds = Distribution.from_rule(s, psi1, parameterisation="odds")
    assert odds == s | omega
    scaled = (s | 7 * psi1) + (~s | 7 * (1 - psi1))
    for p in (Distribution.from_rule(s, logit=np.log(omega)), odds, scaled):
        close(p.probability([0, 0, 0]), omega / (k * omega + 2**3 - k))
        close(p.probability([1, 0, 0]), 1 / (k * omega + 2**3 - k))
    close((s | 1e30).probability(s), 1)
    system = Distribution.from_rules(RULES, parameterisation="odds")
    close(system.probability("X5"), Distribution.from_rules(RULES).probability("X5"))


def test_5_3_state_vector_size():
    assert vector("1 - - -; 0 1 - -; 0 0 0 1").cardinality() == 2**3 + 2**2 + 2**0


P1 = "--1-- | psi1; 000-- | psi1; 010-- | 1 - psi1; 1-0-- | 1 - psi1"
P2 = "----1 | psi2; --000 | psi2; --010 | 1 - psi2; --1-0 | 1 - psi2"


def test_5_4_1_markov_blanket():
    p1, p2 = distribution(P1), distribution(P2)
    p = p1 + p2
    assert p == Distribution.from_rules(RULES)
    e, delta0, delta1 = vector("--0--"), vector("----0"), vector("----1")
    assert rows(e * p1) == rows(distribution("000-- | psi1; 010-- | 1-psi1; 1-0-- | 1-psi1"))
    assert rows(e * p2) == rows(distribution("--0-1 | psi2; --000 | psi2; --010 | 1-psi2"))
    eta1 = distribution("X1 X2 X4 X5; 00-- | psi1; 01-- | 1 - psi1; 1--- | 1 - psi1")
    eta2 = distribution("X1 X2 X4 X5; ---1 | psi2; --00 | psi2; --10 | 1 - psi2")
    assert p.conditional(e).components() == (eta1, eta2)
    assert (eta1.support(), eta2.support()) == (("X1", "X2"), ("X4", "X5"))
    assert p.markov_blanket("X5", e) == ("X4",)
    same = distribution("X1 X2 X4; 00- | psi1; 01- | 1 - psi1; 1-- | 1 - psi1")
    assert eta1.conditional(delta0) == eta1.conditional(delta1) == same
    close([hat(eta1, delta0), hat(eta1, delta1)], hat(eta1) / 2)
    assert eta2.conditional(delta0) == distribution("X1 X2 X4; --0 | psi2; --1 | 1 - psi2")
    assert eta2.conditional(delta1) == distribution("X1 X2 X4; --- | psi2")
    close([hat(eta2, delta0), hat(eta2, delta1)], [4 * psi2 + 4 * (1 - psi2), 8 * psi2])
    close(hat(eta1 + eta2, delta0), hat(eta1) / 2**4 * hat(eta2, delta0))
    close([p.probability(delta1, e), eta2.probability(delta1)], 2 * psi2 / (1 + 2 * psi2))


def test_5_4_3_vertex_separator():
    p = distribution(P1) + distribution(P2)
    assert len(p.components()) == 1
    assert p.markov_blanket("X5") == ("X1", "X2", "X3", "X4")
    sides = [p.conditional(vector(e)) for e in ("--0--", "--1--")]
    assert [len(side.components()) for side in sides] == [2, 2]
    false, true = (sum(hat(side, vector(d)) for side in sides) for d in ("----0", "----1"))
    first = [psi1 + 3 * (1 - psi1), 4 * psi1]
    close([false, true], [first[0] + first[1] * 2 * (1 - psi2), sum(first) * 2 * psi2])
    close(p.probability("X5"), true / (true + false))
    assert p.space == Space(5)
