import functools

import pytest

import psa_jax as psa
from psa_jax.formats import read_evidence
from psa_jax.logic import RuleSet

RULES = RuleSet(
    'var a\nvar level in {"<5", ">=7.5", None, "no. #1"}\nvar n in 5..7\nvar `x=y`\n'
    'var age real\nvar x in {"y=true", z}\n0.5: age < 25'
)
read = functools.partial(read_evidence, rule_set=RULES)


@pytest.mark.parametrize(
    "text",
    [
        "3 0 1 1 1 2 0\n",
        "1\n3 0 1 1 1 2 0",
        "# by position\n3\n0 1\n1 1\n2 0\n",
        '{"a": true, "level": ">=7.5", "n": 5, "age": null}',
        '\n{\n "a": "yes", "level": ">=7.5", "n": 5.0, "age": NaN\n}',
        "a=true\nlevel=>=7.5\nn=5",
        '# by name\n\n  a = Yes # surely\n`level` = ">=7.5"\nn\t=\t5 \na=1\n',
    ],
)
def test_forms(text, file):
    assert read(file("case.evid", text)) == {"a": True, "level": ">=7.5", "n": 5}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n", {}),
        ("1\n0\n", {}),
        ("{}", {}),
        ("# nothing", {}),
        ("1 0 0", {"a": False}),
        ("1\n1 0 0", {"a": False}),
        ("level=None", {"level": "None"}),
        ("level = no. #1", {"level": "no. #1"}),
        ("x=y=false", {"x=y": False}),
        ("`x=y`=true\n`x`=y=true", {"x=y": True, "x": "y=true"}),
        ("age=30", {"age": RULES.variable("age").states[1]}),
    ],
)
def test_edge_cases(text, expected, file):
    assert read(file("case.txt", text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("§\n", "empty"),
        ("2 0 1 1§", "cut off"),
        ("2 0 1§\n", "cut off"),
        ("1 §6 0", "from 0 to 5"),
        ("1 2 §3", "state of 'n'"),
        ("1 0 1 §1 1", "end of the file"),
        ("2 0 1 §0 0", "observed twice"),
        ("§2\n1 0 1\n0\n", "several cases"),
        ('{"a": true, §"levle": "<5"}', "Did you mean 'level'"),
        ('{"n": §8}', "not a value of 'n'"),
        ('{"a": §[true]}', "one value"),
        ('{"a": true, §"a": false}', "given twice"),
        ("a=true\n §levle=<5", "Did you mean 'level'"),
        ("a=true\n§n=", "not a value of 'n'"),
        ("a=true\n§n 5", "Expected NAME=VALUE"),
        ("a=true\n§a=false", "observed twice"),
        ("§x=y=true", "could observe 'x' or 'x=y'"),
    ],
)
def test_faults(text, message, refused):
    refused("case.evid", text, message, read)


def test_a_model_stands_for_its_rule_set(file):
    path = file("case.txt", "a = yes")
    assert read_evidence(path, psa.Model.from_rule_set(RULES)) == {"a": True}
    with pytest.raises(psa.ModelError, match="Expected a RuleSet"):
        read_evidence(path, "0.5: a")
