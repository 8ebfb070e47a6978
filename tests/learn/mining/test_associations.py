import re

import numpy as np
import pandas as pd
import pytest

import psa_jax as psa


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"age": random.integers(18, 80, 600), "job": random.choice(list("abcdef"), 600)}
    )
    risky = table["job"].isin(["a", "d"]) & (table["age"] < 40)
    return table.assign(late=random.random(600) < np.where(risky, 0.9, 0.1))


def rows_where(formula, table):
    text = re.sub(r"\{(.*?)\}", lambda found: repr(found[1].split(", ")), str(formula))
    return table.eval(text, engine="python")


@pytest.mark.parametrize("target", ["late", None])
def test_measures_are_counts_of_rows(table, target):
    mined = psa.mine_rules(table, target, min_confidence=0.6, min_lift=1.1)
    assert len(mined.model.rules) > 5
    for rule, line in zip(mined.model.rules, mined.statistics.itertuples(), strict=True):
        body, head = (rows_where(side, table) for side in rule.formula.operands)
        assert line.support == pytest.approx((body & head).mean()) and line.support >= 0.05
        assert line.confidence == pytest.approx(head[body].mean()) and line.confidence >= 0.6
        assert line.lift == pytest.approx(head[body].mean() / head.mean()) and line.lift >= 1.1
        assert rule.is_soft and (rule.psi == line.confidence or line.confidence == pytest.approx(1))
    assert psa.parse(str(mined.model)) == mined.model


def test_the_best_rule_has_the_category_set_and_the_threshold(table):
    mined = psa.mine_rules(table, "late", max_rules=1)
    assert mined.statistics["rule"].tolist() == ["age < 40 & job in {a, d} -> late"]


def test_algorithms_agree_and_a_weight_repeats_a_row(table):
    weights = np.random.default_rng(1).integers(0, 3, len(table))
    repeated = psa.mine_rules(table.loc[table.index.repeat(weights)], "late")
    weighted = psa.mine_rules(table, "late", algorithm="fpgrowth", sample_weight=weights)
    pd.testing.assert_frame_equal(weighted.statistics, repeated.statistics)


def test_redundant_rules_are_left_out():
    a = np.arange(40) < 20
    table = {"a": a, "copy": a, "noise": np.arange(40) % 2, "y": a}
    mined = psa.mine_rules(table, "y")
    assert sorted(mined.statistics["rule"]) == ["a -> y", "~a -> ~y"]
    assert mined.model.rules[0].psi == pytest.approx(21 / 22)


def test_numeric_classes_and_blank_targets():
    table = {"x": list("aabbcc") * 5 + ["a"] * 30, "y": [1, 1, 2, 2, 3, 3] * 5 + [None] * 30}
    statistics = psa.mine_rules(table, "y", min_confidence=1).statistics
    assert sorted(statistics["rule"]) == [f'x == "{x}" -> y == {y}' for y, x in enumerate("abc", 1)]
    with pytest.raises(psa.EvidenceError, match="no column 'z'"):
        psa.mine_rules(table, "z")


def test_an_identifier_is_no_target():
    with pytest.raises(psa.EvidenceError, match="'id' is an identifier"):
        psa.mine_rules({"id": [f"n{i}" for i in range(200)], "a": [0, 1] * 100}, "id")
