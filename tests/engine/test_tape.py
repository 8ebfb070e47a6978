"""Every layout of a tape gives the same answers."""

import numpy as np
import pytest
from enumeration import RandomModel
from numpy.testing import assert_allclose

import psa_jax as psa
from psa_jax.engine import kernel, tape
from psa_jax.engine.program import Program


@pytest.mark.parametrize(("lanes", "native"), [(1, True), (8, True), (64, False)])
def test_lanes_and_loops(lanes, native, monkeypatch):
    monkeypatch.setattr(tape, "lanes_for", lambda _: lanes)
    monkeypatch.setattr(kernel, "NATIVE_LOOP", native)
    random_model = RandomModel(7)
    codes, soft = random_model.evidence(40)
    found = random_model.model.marginals(codes, soft)["n"]
    assert_allclose(found, random_model.marginals(codes, soft)["n"], atol=1e-6)
    best = random_model.model.most_probable(codes, soft).log_probability
    assert_allclose(np.exp(best), random_model.probabilities(codes, soft).max(axis=1), rtol=1e-4)


def test_the_forward_pass_reuses_slots():
    names = ", ".join(f"x{i}" for i in range(100))
    plan = psa.parse(f"hard: exactly(50, {names})").plan()
    assert Program(plan).tapes(forward=True).forward.slots <= 512 < plan.operations / 10
