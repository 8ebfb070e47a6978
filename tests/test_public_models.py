"""Public networks against other engines and against published answers."""

import json
import math
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psa_jax as psa
from psa_jax.cli import main


def cases(model, count=2):
    """Rows that the network itself gives, with 30% of each observed."""
    draws, rng = model.sample(jax.random.key(0), count), np.random.default_rng(0)
    return [
        {n: column[i] for n, column in draws.items() if rng.random() < 0.3} for i in range(count)
    ]


@pytest.mark.parametrize("name", ["asia", "alarm", "win95pts", "hepar2", "andes", "pigs"])
def test_marginals_agree_with_pyagrum(data, name):
    gum = pytest.importorskip("pyagrum")
    path = data / "bif" / f"{name}.bif"
    model, network = psa.load(path), gum.loadBN(str(path))
    engine = gum.LazyPropagation(network)
    for evidence in cases(model):
        engine.setEvidence({n: model.states(n).index(value) for n, value in evidence.items()})
        for variable, found in model.marginals(evidence).items():
            assert_allclose(found, engine.posterior(variable).toarray(), atol=1e-5)


def test_child_agrees_with_pgmpy(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reader, inference = (
            pytest.importorskip(f"pgmpy.{part}") for part in ("readwrite", "inference")
        )
    path = data / "bif" / "child.bif"
    model, engine = (
        psa.load(path),
        inference.VariableElimination(reader.BIFReader(str(path)).get_model()),
    )
    for evidence in cases(model):
        for variable, found in model.marginals(evidence).items():
            if variable not in evidence:
                expected = engine.query([variable], evidence, show_progress=False)
                assert tuple(expected.state_names[variable]) == model.states(variable)
                assert_allclose(found, expected.values, atol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "Promedus_13",
        "Promedus_15",
        "Promedus_24",
        "Promedus_30",
        "Alchemy_11",
        "Grids_16",
        "linkage_24",
    ],
)
def test_published_uai_answers(data, name, capsys):
    path = data / "uai" / f"{name}.uai"
    assert main(["solve", str(path), "--evidence", f"{path}.evid", "--marginals", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    log10_z, marginals = (
        path.with_suffix(f".uai.{task}").read_text().split()[1:] for task in ("PR", "MAR")
    )
    assert found["log_z"] / math.log(10) == pytest.approx(float(log10_z[0]), rel=1e-5)
    flat = [number for p in found["marginals"].values() for number in (len(p), *p)]
    assert_allclose(flat, np.array(marginals[1:], float), atol=1e-6)
