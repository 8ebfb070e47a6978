"""The example scripts, at a small size and on data that scikit-learn ships."""

import jax
import pytest

from examples import label_hierarchy, mnist_addition


@pytest.fixture(autouse=True)
def users_settings():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_digits_are_learnt_from_sums(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("PSA_DATA", str(tmp_path))
    digits, _ = mnist_addition.main(["--digits", "2", "--epochs", "15"])
    assert digits > 0.8
    assert "small digits instead" in capsys.readouterr().err


def test_the_layer_removes_violations():
    scores = label_hierarchy.main(["--steps", "100", "--seeds", "1"])
    assert scores["no layer"][0] > 0
    assert scores["layer in training too"][0] == 0
    assert scores["layer in training too"][1] > scores["no layer"][1]
