import math

import numpy as np
import pytest

from psa_jax.errors import EvidenceError, ModelError
from psa_jax.logic import Variable, parse_rules


@pytest.mark.parametrize("value", [True, 1, 1.0, np.True_, np.array(1), "true", "yes", "1", "TRUE"])
def test_spellings_of_true(value):
    assert Variable.boolean("a").index(value) == 1


@pytest.mark.parametrize("value", [False, 0, np.float32(0), "False", "no", "0", "0.0"])
def test_spellings_of_false(value):
    assert Variable.boolean("a").index(value) == 0


@pytest.mark.parametrize("value", [2, -1, 0.5, "maybe", None, math.nan, [1], {}, np.ones(2)])
def test_an_unknown_value_lists_the_valid_ones(value):
    with pytest.raises(EvidenceError, match="The values are False, True"):
        Variable.boolean("a").index(value)


@pytest.mark.parametrize(
    ("states", "value", "index"),
    [
        (["None", "NA", "0"], "NA", 1),
        (["None", "NA", "0"], "0", 2),
        (["1", "3"], 3, 1),
        (["1", "3"], 3.0, 1),
        ([1, 3], "3", 1),
        (["3", 3], 3, 1),
        (["3", 3], "3", 0),
        (["TRUE", "FALSE"], True, 0),
        (["yes", "no"], np.False_, 1),
        ([1, 0], True, 0),
        ([0.5, 0.1], np.float32(0.1), 1),
        (np.array(["a", "b"]), np.str_("b"), 1),
    ],
)
def test_values_find_their_states(states, value, index):
    assert Variable.categorical("v", states).index(value) == index


@pytest.mark.parametrize(
    ("states", "value"),
    [(["True", "yes"], True), (["yes", "no"], 1), ([0, 1, 2], True), (["03", "3.0"], 3)],
)
def test_ambiguous_values_are_refused(states, value):
    with pytest.raises(EvidenceError):
        Variable.categorical("v", states).index(value)


def test_integer_states_make_an_integer_variable():
    assert Variable.categorical("d", np.arange(-1, 2)) == Variable.integer("d", -1, 1)
    assert Variable.categorical("d", [1, 2.5]).kind == "categorical"


@pytest.mark.parametrize("states", [[], "ab", {"a"}, [1, 1.0], [True], [None], [math.inf], 3])
def test_bad_states(states):
    with pytest.raises(ModelError, match="'v'"):
        Variable.categorical("v", states)


@pytest.mark.parametrize(
    ("low", "high"), [(2, 1), (0, 1.5), (0, 10**12), (0, 10**5000 + 1)], ids=range(4)
)
def test_bad_ranges(low, high):
    with pytest.raises(ModelError):
        Variable.integer("v", low, high)


@pytest.mark.parametrize(
    ("formula", "states"),
    [
        ("true", "((-inf, inf),)"),
        ("x < 25 | 40 < x", "((-inf, 25), [25, 40], (40, inf))"),
        ("x < 25 | x <= 25", "((-inf, 25), [25, 25], (25, inf))"),
        ("x == -1e-07", "((-inf, -1e-07), [-1e-07, -1e-07], (-1e-07, inf))"),
        ("x >= 0 & x < -0.0", "((-inf, 0), [0, inf))"),
    ],
)
def test_real_states_are_the_intervals_between_thresholds(formula, states):
    assert str(parse_rules(f"var x real\nhard: {formula}").variable("x").states) == states


def test_every_way_to_bin_a_real_value_agrees():
    x = parse_rules("var x real\nhard: x < 1 | x == 2 | x > 3").variable("x")
    column = np.arange(0, 4.5, 0.5)
    expected = [0, 0, 1, 1, 2, 3, 3, 4, 4]
    binned = sum((column > t) | ((column == t) & c) for t, c in zip(*x.cut_points(), strict=True))
    assert binned.tolist() == expected
    for value, index in zip(column, expected, strict=True):
        assert [value in state for state in x.states] == [i == index for i in range(5)]
        spellings = (value, str(value), x.states[index], str(x.states[index]))
        assert {x.index(spelling) for spelling in spellings} == {index}
    assert (x.index(-math.inf), x.index(math.inf)) == (0, 4)
    with pytest.raises(EvidenceError, match="Give a number"):
        x.index("old")
