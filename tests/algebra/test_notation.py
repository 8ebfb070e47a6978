import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from psa_jax.algebra import Distribution, Space, StateVector
from psa_jax.errors import ModelError, ParseError
from psa_jax.logic import parse_rules


def assert_round_trip(matrix):
    for space in (None, matrix.space):
        back = type(matrix).parse(str(matrix), space)
        assert back.space == matrix.space
        assert_array_equal(back.to_dense(), matrix.to_dense())
        if matrix.space.names:
            assert_array_equal(back.masks, matrix.masks)
            assert_array_equal(back.values, matrix.values)


def test_random_objects_round_trip(draw):
    p = draw.distribution(hard=True)[0]
    vectors = [draw.binary()[0], draw.vector()[0] / 3, StateVector.zero(draw.space), p.energy()]
    for matrix in (*vectors, p, p.orthogonalise(), 1000 * p, 1e-9 * p, p.marginal([])):
        assert_round_trip(matrix)


def test_awkward_names_and_states_round_trip():
    names = ["loan amount ($)", "a&b", "not", "größe", "`", "1", "-", "True", "a;b\nc", "x | y", ""]
    states = ["< 0 DM", "-", "1", 1, -1, -1e-07, "a,b", '"', "{", "true", "größe", "0..3", ""]
    for name in names:
        space = Space({name: states, "b": bool})
        assert_round_trip(StateVector.from_dense(space, np.arange(space.size)))
        assert_round_trip(~StateVector.evidence(space, {name: "-"}))
        assert_round_trip(StateVector.evidence([name], {name: True}))


def test_real_variables_round_trip():
    p = Distribution.from_rules("var age real\n0.8: age < 25 -> a\n0.6: age <= -1e-3 | age == 40")
    assert "[25, 40)" in str(p)
    assert_round_trip(p)
    assert_round_trip(p.marginal("age"))


def test_a_state_named_like_a_variable():
    space = Space({"a": ["a", "b"], "b": ["a", "b"]})
    assert_round_trip(StateVector.evidence(space, {"a": "a", "b": "b"}))
    assert StateVector.parse("a -", space).cardinality() == 2


def test_no_variables_round_trip():
    for matrix in (StateVector.one(0), StateVector.zero(0), Distribution.parse("", 0)):
        assert_round_trip(matrix)


def test_printed_forms():
    space = Space({"default": bool, "housing": ["own", "rent", "for free"], "n": range(10)})
    s = StateVector.parse('1 {own,rent} -; 0 "for free" {0..3, 7}', space)
    assert str(s).splitlines() == [
        'default housing{own,rent,"for free"} n{0..9}',
        "1       {own,rent}                   -",
        '0       "for free"                   {0..3,7}',
    ]
    assert str(StateVector.parse("2 : 1 -; -0.5 : 0 1")) == "   2 : 1 -\n-0.5 : 0 1"
    assert repr(Distribution.parse("1 - | 0.3; 0 - | exp(-1000)")) == (
        "Distribution {\n  1 - | 0.3\n  0 - | exp(-1000)\n}"
    )
    assert "... 88 more rows" in repr(StateVector.one(7).expand())
    assert str(StateVector.one(7).expand()).count("\n") == 127


def test_other_ways_to_write():
    s = StateVector.parse("1 - 0; 0 1 -")
    for text in ("\ufeff\r\n 1 - 0\r\n 0 1 -;\r\n", "{1-0; 01-}", "true \N{EN DASH} 0; 0 1 {0,1}"):
        assert StateVector.parse(text) == s
    assert StateVector.parse("X3 X1; 0 1", 3) == StateVector.parse("1 - 0")
    rules = parse_rules("var h in {own, rent}\n0.5: a")
    assert StateVector.parse("rent -", rules).space.names == ("h", "a")
    p = Distribution.parse("1 | 1 - ψ; 2 : 0; - | 1e-300", parameters={"ψ": 0.25})
    assert_allclose(p.log_weights[:3], [np.log(0.75), -2, np.log(1e-300)], rtol=1e-6)


def test_latex_keeps_names_as_text():
    assert StateVector.parse("2 : 1 -")._repr_latex_() == (
        r"$\left\{\begin{array}{rcc} 2\,: & 1 & - \end{array}\right\}$"
    )
    latex = (StateVector.one([r"$\href{x}<b>&%_"]) | 0.5)._repr_latex_()
    assert r"\href" not in latex
    assert "<b>" not in latex
    assert r"\$\backslash \backslash \text{href}\{\text{x}\}{<}\text{b}{>}\&\%\_" in latex
    assert latex.endswith(r"\\ \hline - & |\;0.5 \end{array}\right\}$")


def test_pickle():
    p = Distribution.parse("a h{x,y,z}; 1 x | 0.3")
    assert pickle.loads(pickle.dumps(p)) == p


@pytest.mark.parametrize(
    ("text", "line", "column", "message"),
    [
        ("", 1, 1, "empty"),
        ("1 - 0\n0 1", 2, 1, "Expected 3 entries, not 2"),
        ("1 -; 0 1 1", 1, 10, "Expected 2 entries, not 3"),
        ("1 2", 1, 3, "not a value of 'X2'"),
        ("h{own,rent}\nrnet", 2, 1, "Did you mean 'rent'"),
        ("a a\n1 1", 1, 1, "more than once"),
        ("a 1", 1, 3, "name of a variable"),
        ("1 {0,1", 1, 3, "its '}'"),
        ("1 {0 1} 1", 1, 6, "Expected ','"),
        ("1 {} 1", 1, 3, "at least one state"),
        ("1 , 0", 1, 3, "Unexpected ','"),
        ('1 "a', 1, 3, "not closed"),
        ("2 : 1 -\n0 1", 2, 1, "no weight"),
        ("2 : 1 | 3", 1, 7, "one weight"),
        ("1 - |", 1, 5, "missing"),
        ("1 - | psi", 1, 7, "'psi' has no value"),
        ("1 - | -2", 1, 7, "at least 0"),
        ("1 - | 1/0", 1, 7, "not inf"),
        ("1 - | 1e-999", 1, 7, "range"),
        ("1e999 : 1 -", 1, 1, "range"),
        ("1 - | 2 3", 1, 7, "Expected a weight"),
        ("1 - | print(2)", 1, 7, "made of"),
        ("1e60 : 1 -", 1, 1, "range of float32"),
        ("n{9..0}", 1, 1, "range"),
        ("r{(0, 1)}", 1, 1, "cover the real line"),
    ],
)
def test_errors_give_the_place(text, line, column, message):
    with pytest.raises(ParseError, match=message) as caught:
        StateVector.parse(text)
    assert (caught.value.line, caught.value.column) == (line, column)


def test_mangled_text_never_gives_another_error():
    rng = np.random.default_rng(0)
    text = 'a h{x,"y z",1..3} r{(-inf, 2),[2, inf)}\n2*3 : 1 {x,2} 5; - - - | exp(-1)'
    outcomes = set()
    for _ in range(600):
        letters = list(text)
        for place in rng.integers(len(text), size=2):
            letters[place] = rng.choice(["", "`", "\\", *text])
        try:
            outcomes.add(type(StateVector.parse("".join(letters))))
        except ParseError:
            outcomes.add(ParseError)
    assert outcomes == {StateVector, ParseError}


@pytest.mark.parametrize("variables", [-1, 2.5, "ab", {"a"}, ["a", "a"], [1], {"a": []}, {"a": 3}])
def test_bad_spaces(variables):
    with pytest.raises(ModelError):
        Space(variables)


def test_boolean_is_not_zero_and_one():
    assert Space({"a": (False, True)}) == Space(["a"]) != Space({"a": (0, 1)})
