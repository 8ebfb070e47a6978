"""Tables over real variables survive edits of the rules' thresholds."""

import pytest

import psa_jax as psa
from psa_jax.logic import parse_rules

TEXT = "var x real\n0.8: x < 1 -> y\n0.6: x <= 2.5 -> y\ntable y, x: 1 2 3 4 5 6"


def entries(rule_set):
    """The table's entry for y = true at some values of x."""
    x = rule_set.variable("x")
    return [
        rule_set.tables[0].values[1, x.index(value)] for value in (-1e-9, 0.9, 1, 2, 2.5, 2.6, 9)
    ]


def test_the_table_stays_the_same_function_under_edits():
    rules = parse_rules(TEXT)
    printed = str(rules)
    assert printed.startswith("var x real {< 1, <= 2.5}")
    assert parse_rules(printed) == rules
    edits = (
        rules.add_rules("0.5: x == 2 | x > -1e-07"),
        rules.remove_rules(0, 1),
        parse_rules(printed.replace("x < 1", "x < 2")),  # as many thresholds as before
        parse_rules(printed.replace("0.8: x < 1 -> y", "")),
    )
    for edited in edits:
        assert entries(edited) == entries(rules) == [4, 4, 5, 5, 5, 6, 6]
        assert parse_rules(str(edited)) == edited


def test_declared_thresholds_go_with_the_last_table():
    assert len(parse_rules("var x real {< 1, > 2}\n0.5: x < 7").variable("x").states) == 2


def test_entries_follow_the_declared_thresholds():
    with pytest.raises(psa.ParseError, match="needs 2 entries"):
        parse_rules("var x real {< 1}\n0.5: x < 7\ntable x: 1 2 3")


def test_json_keeps_thresholds_that_only_a_table_uses(tmp_path):
    model = psa.parse(TEXT).remove_rules(0)
    model.save(path := tmp_path / "model.json")
    assert psa.load(path) == model
    path.write_text(path.read_text().replace("x <= 2.5", "x < 2"))
    assert entries(psa.load(path).rule_set) == entries(model.rule_set)
    path.write_text(path.read_text().replace('"<="', '"=="'))
    with pytest.raises(psa.ParseError, match="A threshold is"):
        psa.load(path)
