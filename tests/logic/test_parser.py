import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from psa_jax.errors import ParseError
from psa_jax.logic import Rule, RuleSet, Table, Variable, parse_formula, parse_rules, var

EXAMPLE = """\
var housing in {own, rent, "for free"}
var a, b, s in 0..9
var carry in 0..1
var age real

0.8: X1 | X2 -> X3
[young renter] 0.65: age < 25 & housing == rent -> default
logit -1.5: `missed payment`
hard: exactly(1, red, green, blue)
hard: a + b == s + 10 * carry

[prior] table carry, red: 0.1 0.9 0.3 0.7"""

AWKWARD = [
    *[
        "loan amount ($)",
        "a&b",
        "größe",
        "हिन्दी",
        "می\u200cشد",
        "名前",
        "< 0 DM",
        "",
        " ",
        " a ",
    ],
    *["`", "``", '"', "\\", "a\\", "\\n", "\\u0041", "a\nb", "\r\n", "\t", "#", "]", "[a]", ":"],
    *["not", "and", "in", "var", "hard", "logit", "real", "table", "bool", "exactly", "true"],
    *["1", "-1e-07", "\x00", "\u2028", "\xa0", "\ufeff", "\ud800", "\U000e0001", "“a”", "\u0301"],
]


def test_the_example_prints_as_it_was_written():
    assert str(parse_rules(EXAMPLE)) == EXAMPLE


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_layout_does_not_matter(newline):
    lines = [f"\t  {line}\t# note ` “" for line in EXAMPLE.split("\n")]
    assert parse_rules("\ufeff" + newline.join(lines)) == parse_rules(EXAMPLE)


@pytest.mark.parametrize("text", AWKWARD, ids=ascii)
def test_any_text_survives_as_a_name_or_value(text):
    other = Variable.categorical("other", [text, "z"])
    formula = (var(text) == var("other")) | (var("other") == text) | var("other").isin(text)
    rules = RuleSet(
        [Rule(formula, 0.25, name=text)],
        [Variable.categorical(text, ["other", text]), other],
        [Table([text], [1, 2], name=text)],
    )
    again = parse_rules(str(rules).encode().decode())
    assert (again, again.conditions) == (rules, rules.conditions)
    assert (again.variables[0].name, again.rules[0].name, again.tables[0].name) == (text,) * 3
    assert len(str(rules).splitlines()) == 6
    assert parse_rules(str(Rule.hard(var(text)))).variables == (Variable.boolean(text),)


def test_keywords_are_ordinary_words_where_that_is_clear():
    rules = parse_rules(
        "var level in {hard, not, in, true, var}\nvar real real\nvar table\n"
        "hard: level == hard | level == not | level != in | level == true | level in {var, not}\n"
        "hard: table and bool or order xor notes | exactly | हिन्दी"
    )
    assert [member.states for member in rules.conditions[0].operands] == [1, 2, 27, 8, 18]
    assert [v.name for v in rules.variables][3:] == ["bool", "order", "notes", "exactly", "हिन्दी"]


@pytest.mark.parametrize(
    ("text", "order"),
    [
        ("hard: b & h == a & c\nvar u\nvar h in {a}\nhard: a", "bhcua"),
        ("table b: 1 2\nhard: a & b", "ba"),
        ("var b, a bool\nhard: a | b | c", "bac"),
        ("var a, b\nhard: a + b < 2", "ab"),
        ("hard: a == b\nhard: b == true & a", "ab"),
    ],
)
def test_variables_come_in_order_of_first_appearance(text, order):
    rules = parse_rules(text)
    assert "".join(variable.name for variable in rules.variables) == order
    assert parse_rules(str(rules)) == rules


@pytest.mark.parametrize(
    ("line", "column", "says"),
    [
        ("0.8: h = rent", 8, "Did you mean '=='"),
        ("a -> b", 1, "starts with a strength"),
        ("0.8 a -> b", 5, "A colon must follow"),
        ("hrad: a", 1, "Did you mean 'hard'"),
        ("  1.5: a", 3, "logit 1.5"),
        ("0.99999999999999999999: a", 1, "rounded to 1"),
        ("1e-999: a", 1, "outside the range"),
        ("logit 1e999: a", 7, "outside the range"),
        ("0.8: (a & b  # )", 6, "never closed"),
        ("0.8: a & b)", 11, "No bracket is open"),
        ("0.8: `a", 6, "never closed"),
        ("0.8: a &", 9, "ends too early"),
        ("hard: 1 < n < 3", 13, "do not chain"),
        ("hard: a order", 9, "Expected an operator"),
        ("hard: a & (a <- a)", 15, "Turn it round"),
        ("hard: n ** 2 < 3", 10, "only + - and *"),
        ("hard: y < 3", 7, "'var y real'"),
        ("hard: hh == rent", 7, "Did you mean 'h'"),
        ("hard: h == rnet", 12, "Did you mean 'rent'"),
        ("hard: h == `rent`", 12, 'the string "rent"'),
        ("hard: h < rent", 11, "no order"),
        ("hard: exacly(1, a, b)", 7, "Did you mean 'exactly'"),
        ("hard: at_most(a, b)", 7, "whole number"),
        ("hard: h == “rent”", 12, "Did you mean '\"'"),
        ("hard: a → b", 9, "Did you mean '->'"),
        ("hard: a & h", 11, "not Boolean"),
        ("hard: x + 1 < 3", 7, "only be compared with a number"),
        ("hard: x < 9007199254740993", 11, "No 64-bit float"),
        ("[first] 0.1: b", 1, "Two rules have the name"),
        ("var u, h real", 8, "declared twice"),
        ("var u in {p, p}", 5, "more than once"),
        ("table a, b: 1 2 3", 1, "needs 4 entries"),
        ("table a: 1 nan", 12, "Expected a number"),
        ("table a: 1 -1", 12, "not be negative"),
    ],
)
def test_errors_give_the_place_and_a_suggestion(line, column, says):
    head = "var h in {own, rent}\r\nvar n in 0..9\nvar x real\n\n[first] 0.5: a\n"
    with pytest.raises(ParseError) as caught:
        parse_rules(head + line, "m.psa")
    message, shown, caret = str(caught.value).split("\n")
    assert (caught.value.line, caught.value.column) == (6, column)
    assert message.startswith(f"m.psa, line 6, column {column}: ")
    assert says in message
    assert (shown, caret) == (f"    {line}", " " * (3 + column) + "^")


def test_a_formula_may_span_lines():
    with pytest.raises(ParseError, match="line 2, column 5"):
        parse_formula("a &  # note\n  b c")


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("var a in 0..1000000000000", "131,072 states"),
        (f"var {', '.join(f'v{i}' for i in range(10_000))} in 0..99999", "states between them"),
        ("hard: " + "(" * 1_000_000, "levels deep"),
        ("hard: " + "~" * 10_000 + "a", "levels deep"),
        ("hard: " + "(a & (b | " * 1000 + "c" + "))" * 1000, "levels deep"),
        ("logit " + "9" * 100_000 + ": a", "100 digits"),
        ("var a\nhard: a" + " * a" * 10_000 + " < 1", "128 variables"),
        ("var a\nhard: a" + " * 1e300" * 10_000 + " < 1", "bits"),
        (
            "".join(f"var p{i}, q{i}\n" for i in range(40))
            + f"hard: {' * '.join(f'(p{i} + q{i})' for i in range(40))} < 1",
            "200,000 terms",
        ),
        (f"table {', '.join(f'v{i}' for i in range(65))}: 1", "64 variables"),
    ],
    ids=lambda text: text[:20],
)
def test_limits(text, says):
    with pytest.raises(ParseError, match=says) as caught:
        parse_rules(text)
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize("seed", range(8))
def test_mutated_text_is_refused_or_read_back(seed):
    rng = random.Random(seed)
    pieces = [*AWKWARD, *"(){}[],.:+-*<>=!~&|^019e\n", " in ", "age", "housing", " a ", "..", "<->"]
    accepted = 0
    for _ in range(400):
        text = EXAMPLE
        for _ in range(rng.randint(1, 2)):
            start, source = rng.randrange(len(text)), rng.randrange(len(text))
            new = rng.choice(["", rng.choice(pieces), text[source : source + rng.randrange(12)]])
            text = text[:start] + new + text[start + rng.randrange(4) :]
        try:
            rules = parse_rules(text)
        except ParseError as error:
            assert error.line >= 1 and error.column >= 1
            continue
        again = parse_rules(str(rules))
        assert (again, again.conditions) == (rules, rules.conditions), text
        accepted += 1
    assert 20 < accepted < 380


def test_threads_keep_their_own_places():
    def line_of_error(blank_lines):
        with pytest.raises(ParseError) as caught:
            parse_rules("\n" * blank_lines + "hard: n < 1" + " & a" * 2000)
        return caught.value.line

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(line_of_error, range(8))) == list(range(1, 9))


def test_importing_loads_neither_jax_nor_lark():
    code = "import sys, psa_jax.logic; print({'jax', 'lark'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
