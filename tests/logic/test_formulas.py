import copy
import functools
import operator
import pickle

import numpy as np
import pytest

from psa_jax.errors import ModelError, PSAError
from psa_jax.logic import (
    Rule,
    RuleSet,
    all_of,
    any_of,
    at_most,
    exactly,
    parse_formula,
    parse_rules,
    var,
)
from psa_jax.logic.conditions import mentions
from psa_jax.logic.limits import MAX_DEPTH

a, b, c = map(var, "abc")


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        (a & (b & c), "a & b & c"),
        ((a | b) & ~c, "(a | b) & ~c"),
        (a >> (b >> c), "a -> b -> c"),
        ((a >> b) >> c, "(a -> b) -> c"),
        (a.iff(b.implies(c)), "a <-> b -> c"),
        (True & a | False, "true & a | false"),
        (~(a < 1), "~(a < 1)"),
        (a == "b", 'a == "b"'),
        (a == b, "`a` == `b`"),
        (sum([a, 2 * b]) - (c - 1) <= 3 - a, "a + 2 * b - (c - 1) <= 3 - a"),
        (np.int64(2) * a - 2 * b > np.float64(-0.5), "2 * a - 2 * b > -0.5"),
        (a.isin({"y", "x z", 1}), 'a in {1, "x z", y}'),
        (exactly(np.int64(1), [a, b]), "exactly(1, a, b)"),
        (at_most(0), "at_most(0)"),
        (all_of([]) ^ any_of([a]), "true ^ a"),
        (var("not") | var("table"), "`not` | table"),
    ],
    ids=str,
)
def test_text(formula, text):
    assert str(formula) == text
    assert parse_formula(text).equals(formula)


@pytest.mark.parametrize(
    "misuse",
    [lambda: a and b, lambda: not a, lambda: 1 < a < 3, lambda: a == 1 & b == 2, lambda: a in [1]],
)
def test_python_keywords_are_refused(misuse):
    with pytest.raises(ModelError, match="no truth value"):
        misuse()


@pytest.mark.parametrize("formula", [a & b == "x", a & "b", a + 1])
def test_a_term_is_not_a_formula(formula):
    with pytest.raises(ModelError, match="In the rule 'hard: "):
        RuleSet([Rule.hard(formula)])


def test_formulas_are_dictionary_keys():
    table = {a & b: 1, a < -1: 2, a < -2: 3, a: 4, "a": 5}
    assert [table[parse_formula(text)] for text in ("a & b", "a < -1", "a < -2", "a")] == [
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize("function", [operator.and_, operator.or_, operator.xor, operator.add])
@pytest.mark.parametrize("leftwards", [False, True])
def test_long_chains(function, leftwards):
    names = [f"x{i}" for i in range(10_000)]
    step = (lambda chain, x: function(x, chain)) if leftwards else function
    formula = functools.reduce(step, map(var, names[::-1] if leftwards else names))
    formula = formula <= 1 if function is operator.add else formula
    assert hash(parse_formula(str(formula))) == hash(formula)
    rules = RuleSet([f"var {', '.join(names)}", Rule.hard(formula)])
    assert list(mentions(rules.conditions[0])) == names


@pytest.mark.parametrize(
    "text", [" -> ".join("a" * 1000), "a -> (" * 999 + "a" + ")" * 999], ids=len
)
def test_long_implications(text):
    assert len(parse_rules(f"hard: {text}").conditions[0].operands) == 1000


def test_the_deepest_formula_goes_through_everything():
    formula = a
    for level in range(MAX_DEPTH):
        formula = ~(b & formula if level % 2 else c | formula)
    rules = RuleSet([Rule.hard(formula)])
    assert parse_rules(str(rules)) == pickle.loads(pickle.dumps(rules)) == copy.deepcopy(rules)
    assert rules.rename_variable("a", "z").rename_variable("z", "a").conditions == rules.conditions
    with pytest.raises(PSAError, match="levels deep"):
        formula ^ a


def test_a_formula_that_doubles_is_refused_before_it_is_walked():
    with pytest.raises(ModelError, match="parts"):
        functools.reduce(lambda f, _: f & f, range(100), a)
