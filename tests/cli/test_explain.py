import numpy as np
import pytest

ROWS = "age,home\n20,own\n40,rent\n,own\n17,own\n"


@pytest.fixture
def explain(psa, policy, table):
    return lambda *options: psa("explain", policy, table(ROWS), "--target", "default", *options)


def test_reasons_add_up_to_the_prediction(explain, psa, policy, table):
    frame = explain("--reasons", 1).frame
    parts = frame["baseline"] + frame["contribution_1"].fillna(0) + frame["other_rules"]
    np.testing.assert_allclose(parts, frame["log_odds"], atol=1e-9)
    predicted = psa("predict", policy, table(ROWS), "--target", "default").frame
    np.testing.assert_allclose(frame["probability"], predicted["P(default=true)"])
    assert frame.iloc[0, 1:].tolist() == [-1.5, -2, "young", 1.5, -1, "ok"]
    assert frame["status"][3] == "impossible"
    assert frame.iloc[3, :-1].isna().all()


def test_every_rule_for_the_other_state(explain):
    first = explain("--all", "--positive", "false").frame.iloc[0]
    assert first[["baseline", "[young]", "[owner]"]].tolist() == [2, -1.5, 1]


def test_one_row_for_reading(explain):
    lines = [line.split() for line in explain("--row", 1).out.splitlines()[-4:]]
    assert [line[0] for line in lines] == ["-2.000", "+1.500", "-1.000", "-1.500"]
    assert [line[1] for line in lines] == ["(baseline)", "young", "owner", "(total)"]
    assert "impossible under  [adult] hard" in explain("--row", 4).out


def test_mistakes(explain, psa, model, table):
    assert "the table has 4" in explain("--row", 5).mistake
    assert "at least 1" in explain("--reasons", 0).mistake
    rules = model("var y in {a, b, c}\n0.8: p -> y == b")
    assert "--positive" in psa("explain", rules, table("p\n1\n"), "--target", "y").mistake
