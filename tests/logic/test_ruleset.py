import doctest
import gc
from pathlib import Path

import numpy as np
import pytest

from psa_jax.errors import ModelError, ParseError, PSAError
from psa_jax.logic import Rule, RuleSet, Variable, parse_rules, var
from psa_jax.logic.conditions import Member, mentions

RULES = parse_rules("""
    var h in {own, rent}
    var age real
    [young] 0.65: age < 25 & h == rent -> late
    [old] logit -1.5: age > 60 & rent
    hard: late | ~late
    table h: 1 2
""")


def names(rules):
    return [variable.name for variable in rules.variables]


def test_declared_variables_come_first():
    rules = RuleSet(["0.5: b & n > 0", Rule.hard(var("a"))], [Variable.integer("n", 0, 2)])
    assert names(rules) == ["n", "b", "a"]
    assert {rules} == {parse_rules("var n in 0..2\n0.5: b & n > 0\n1: a")}


def test_an_empty_rule_set():
    assert parse_rules("# nothing\n") == RuleSet()
    assert str(RuleSet()) == ""


def test_a_query_uses_the_existing_states():
    assert RULES.resolve("age >= 25") == RULES.resolve(~(var("age") < 25)) == Member("age", 0b110)
    with pytest.raises(ParseError, match=r"splits the state \[25, 60\] of 'age'"):
        RULES.resolve("age <= 25")
    for query in ("lat", var("lat"), "lat < 1"):
        with pytest.raises(PSAError, match=r"Unknown variable 'lat'\. Did you mean 'late'"):
            RULES.resolve(query)


def test_adding_rules_may_add_variables_and_thresholds():
    more = RULES.add_rules("var n in 0..2\n0.1: n == 1 & age < 40", Rule.hard("z"))
    assert names(more) == [*names(RULES), "n", "z"]
    assert more.rules[:3] == RULES.rules
    assert (len(more.variable("age").states), len(RULES.variable("age").states)) == (4, 3)


def test_removing_rules_keeps_the_variables():
    fewer = RULES.remove_rules("young", -1)
    assert [rule.name for rule in fewer.rules] == ["old"]
    assert names(fewer) == names(RULES)
    assert len(fewer.variable("age").states) == 2
    assert parse_rules(str(fewer)) == fewer


def test_renaming_and_reweighting_a_rule():
    edited = RULES.rename_rule("old", "senior").reweight("senior", 0.25).reweight(2, logit=3)
    assert [str(rule).split(":")[0] for rule in edited.rules] == [
        "[young] 0.65",
        "[senior] 0.25",
        "logit 3",
    ]
    assert edited.conditions is RULES.conditions


def test_renaming_a_variable_leaves_a_state_of_that_name_alone():
    renamed = RULES.rename_variable("rent", "pays rent").rename_variable("h", "not")
    assert str(renamed.rules[0].formula) == "age < 25 & `not` == rent -> late"
    assert str(renamed.rules[1].formula) == "age > 60 & `pays rent`"
    assert renamed.tables[0].variables == ("not",)


@pytest.mark.parametrize(
    ("text", "edit", "used"),
    [
        ("var g, h in {p, q}\nhard: h == g", lambda r: r.rename_variable("g", "p"), {"p", "h"}),
        ("var g, h in {p, q}\nhard: h == g", lambda r: r.rename_variable("h", "q"), {"q", "g"}),
        ("var h in {p, q}\nhard: p == h", lambda r: r.add_rules("var p in {h}"), {"h"}),
        ("var a\nhard: a == yes", lambda r: r.add_rules("0.5: yes"), {"a"}),
    ],
)
def test_an_edit_never_changes_what_a_bare_word_means(text, edit, used):
    edited = edit(parse_rules(text))
    assert set(mentions(edited.conditions[0])) == used
    assert parse_rules(str(edited)).conditions == edited.conditions


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_new_logits_keep_the_strengths_that_did_not_move(dtype):
    edited = RULES.with_logits(np.array([RULES.rules[0].logit, 2], dtype))
    assert [str(rule).split(":")[0] for rule in edited.rules] == [
        "[young] 0.65",
        "[old] logit 2",
        "hard",
    ]
    assert edited.conditions is RULES.conditions
    assert edited.variables is RULES.variables


@pytest.mark.parametrize(
    ("action", "says"),
    [
        (lambda: RULES.variable("Age"), "Did you mean 'age'"),
        (lambda: RULES.remove_rules("yuong"), "Did you mean 'young'"),
        (lambda: RULES.remove_rules(3), "there are 3"),
        (lambda: RULES.reweight(None, 0.5), "name or position"),
        (lambda: RULES.rename_rule(0, "old"), "Two rules"),
        (lambda: RULES.add_rules(Rule.hard("a", "old")), "Two rules"),
        (lambda: RULES.rename_variable("h", "age"), "already"),
        (lambda: RULES.with_logits([1.0]), "Expected 2 logits"),
        (lambda: RULES.with_logits([1.0, np.nan]), r"nan.*\[old\]"),
        (lambda: RULES.with_logits(["a", "b"]), "real numbers"),
        (lambda: RuleSet([var("a")]), "Expected a Rule"),
        (lambda: RuleSet(variables=["a"]), "Expected a Variable"),
        (lambda: RuleSet(variables=[Variable.real("a")] * 2), "declared twice"),
        (lambda: parse_rules(b"hard: a"), "Expected text"),
    ],
)
def test_mistakes(action, says):
    with pytest.raises(ModelError, match=says):
        action()
    assert gc.isenabled()


def test_the_examples_of_the_manual_run():
    page = (Path(__file__).parents[2] / "docs" / "rules.md").read_text("utf-8")
    for block in page.split("```psa\n")[1:]:
        assert parse_rules(block.partition("```")[0]).variables
    examples = doctest.DocTestParser().get_doctest(page.replace("```", ""), {}, "rules.md", None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed


def test_advice_on_a_long_name_is_short():
    with pytest.raises(ParseError, match="not declared") as raised:
        RuleSet([Rule("x" * 5000 + " < 3", 0.5)])
    assert len(str(raised.value)) < 1000


@pytest.mark.parametrize(
    ("declared", "given", "difference"),
    [
        ("caf\xe9", "cafe\u0301", "'\\xe9' for 'e\\u0301'"),
        ("\ud55c", "\u1112\u1161\u11ab", "'\\ud55c' for '\\u1112\\u1161\\u11ab'"),
    ],
)
def test_names_that_look_alike_are_told_apart(declared, given, difference):
    with pytest.raises(ModelError, match="Did you mean") as raised:
        RuleSet([], [Variable.boolean(declared)]).variable(given)
    assert difference in str(raised.value)


def test_a_capitalised_constant_is_not_silently_a_variable(recwarn):
    parse_rules("var False \n hard: a == True \n hard: a -> False")
    assert not recwarn
    with pytest.warns(UserWarning, match="'False' is taken to be a variable"):
        parse_rules("hard: a -> False")
