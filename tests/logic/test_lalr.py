"""The stored parse tables, and the parser without them."""

import json
from pathlib import Path

import pytest

from psa_jax.errors import ParseError
from psa_jax.logic import lalr, parse_rules

ROOT = Path(__file__).parents[2]


def test_the_stored_tables_are_those_of_the_grammar():
    stored = json.loads(lalr._text("grammar.json"))["made_from"]
    assert stored["grammar"] == lalr._origin()["grammar"], "Run python -m psa_jax.logic.lalr"


def test_another_version_of_lark_makes_its_own_tables(monkeypatch):
    def read():
        files = [ROOT / "tests" / "stored" / "rules-1.psa", *(ROOT / "examples").glob("*.psa")]
        with pytest.raises(ParseError) as caught:
            parse_rules("0.5: a & | b")
        return [str(parse_rules(file.read_text("utf-8"))) for file in files], str(caught.value)

    expected = read()
    monkeypatch.setattr("lark.__version__", "0")
    monkeypatch.setattr("lark.Lark.load", None)
    monkeypatch.setattr(lalr, "lalr_parser", lalr.functools.cache(lalr.lalr_parser.__wrapped__))
    assert read() == expected
