import math
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import psa_jax as psa

RULES = "[base] 0.1: default\n[late] logit 2: late -> default"


class Page(HTMLParser):
    """The tags, text and rows of rules that a browser would find."""

    def __init__(self, *arguments, **options):
        super().__init__()
        self.tags, self.attributes, self.rules, self._text, self._cells = set(), set(), [], "", None
        self.html = psa.html_report(*arguments, **options)
        self.feed(self.html)
        self.text = " ".join(self._text.split())
        self.rules = [[" ".join(cell.split()) for cell in row] for row in self.rules]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attributes}
        if tag == "tr" and dict(attributes).get("id", "").startswith("rule-"):
            self.rules.append(cells := [])
            self._cells = cells
        elif tag == "td" and self._cells is not None:
            self._cells.append("")

    def handle_endtag(self, tag):
        self._text += " " * (tag in ("td", "dt", "dd"))
        if tag == "tr":
            self._cells = None

    def handle_data(self, data):
        self._text += data
        if self._cells:
            self._cells[-1] += data


def loans(*counts):
    """So many rows of (late, default) = 00, 01, 10 and 11."""
    cells = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], counts, axis=0)
    return pd.DataFrame(cells.astype(bool), columns=["late", "default"])


def test_intervals_come_from_the_training_rows_and_curves_from_the_others():
    page = Page(psa.parse(RULES), loans(8, 2, 2, 8), "default", train=loans(270, 30, 55, 45))
    p = 1 / (1 + 9 * math.exp(-2))
    margin = 1.959964 * math.sqrt(1 / (300 * 0.09) + 1 / (100 * p * (1 - p)))
    interval, points = f"{2 - margin:.2f} to {2 + margin:.2f}", f"\u2212{40 / math.log(2):.1f}"
    assert page.rules[1][2:] == ["2.00", interval, "", points, "25.0%", "45.0%"]
    assert "AUC 0.800 20 held-out rows" in page.text
    loss = -(8 * math.log(0.9 * p) + 2 * math.log(0.1 * (1 - p))) / 20
    assert f"Log loss {loss:.3f} 0.693" in page.text
    assert "caution" not in page.html.partition("</style>")[2]


@pytest.mark.parametrize(
    ("table", "train", "caution"),
    [
        (loans(8, 2, 2, 8), None, "Only one table was given"),
        (None, loans(8, 2, 2, 8), "No rows were held out"),
        (loans(8, 2, 2, 8), loans(8, 2, 2, 8), "No rows were held out"),
        (None, None, "No table was given"),
    ],
)
def test_nothing_is_called_held_out_unless_it_was(table, train, caution):
    page = Page(psa.parse(RULES), table, "default", train=train)
    assert caution in page.text
    assert "held-out" not in page.text.lower()


def test_names_stay_text_and_nothing_is_fetched():
    names = ["<script>alert(1)</script>", "$a$", "größe", '"><img src=x>', "{{ 7*7 }}"]
    a, b, c, d, target = (f"`{name}`" for name in names)
    model = psa.parse(
        f'var {target} in {{"<iframe>", "&amp;"}}\n'
        f'[`<video>`] 0.8: {a} & {b} -> {target} == "&amp;"'
        f'\n0.7: {b} & {c} -> {target} == "<iframe>"\nhard: {d}\nhard: {d} & true'
    )
    table = dict.fromkeys(names[:3], (True, False, True)) | {names[4]: ["&amp;", "<iframe>", None]}
    page = Page(model, pd.DataFrame(table), names[4], title="</title><object>")
    assert not page.tags & {"script", "img", "iframe", "video", "object", "link"}
    assert "src" not in page.attributes
    assert not re.search(r"url\(|@import|https?:|href=\"[^#]", page.html)
    for name in (*names, "<video>", "&amp;", "</title><object>"):
        assert name in page.text


def test_rows_that_cannot_be_scored_are_counted():
    model = psa.parse(f"{RULES}\nhard: ~(late & new)\nhard: vip -> ~default")
    table = {
        "late": [1, 1, 0, 0, None],
        "new": [1, 0, 0, 0, 0],
        "vip": [0, 0, 1, 0, 0],
        "default": [1, 1, 1, None, 0],
    }
    with pytest.warns(UserWarning, match="2 rows break a hard rule"):
        page = Page(model, table, "default")
    assert "1 row with no outcome" in page.text
    assert "1 row impossible whatever the outcome" in page.text
    assert "Log loss \u221e" in page.text
    assert page.rules[1][-2] == "40.0% 20.0% open"
    assert page.rules[3][2] == "hard"


def test_several_classes():
    model = psa.parse("var y in {a, b, c}\n0.9: p -> y == a\n0.9: q -> y == b")
    table = {"p": [1, 0, 0, 0], "q": [0, 1, 0, 0], "y": list("abcc")}
    page = Page(model, table, "y")
    assert "Mean AUC 1.000" in page.text
    assert "There are no points" in page.text
    assert 'probability of y = "c"' in Page(model, table, "y", positive="c").text


def test_a_classifier_needs_no_target():
    table = loans(80, 20, 20, 80)
    classifier = psa.RuleClassifier(1).fit(table[["late"]], table["default"])
    assert "AUC 0.800" in Page(classifier, table).text


@pytest.mark.parametrize(
    ("rules", "table", "target", "expected"),
    [
        ("", None, None, "The model has no rules"),
        ("var y in {a, b}", {"y": ["a"]}, "y", "AUC \u2013"),
        ("0.7: a | b", {"a": [True, False]}, None, "summed out: b"),
        ("hard: y\nhard: ~y\n0.7: a -> y", {"a": [True], "y": [True]}, "y", "1 error"),
        ("0: a & y\nlogit 1000: a <-> y", {"a": [0, 1], "y": [0, 0]}, "y", "A star marks"),
        ("var y real\n0.8: a -> y > 1", {"a": [0, 1], "y": [0.5, 2]}, "y", "y = (1, inf)"),
    ],
)
def test_odd_models_give_a_page_without_nan(rules, table, target, expected):
    page = Page(psa.parse(rules), table, target)
    assert expected in page.text
    assert not re.search(r"\bnan\b", page.html, re.IGNORECASE)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"late": [True]}, {}, "no column 'default'"),
        ({"other": [1]}, {}, "No column"),
        (loans(0, 0, 0, 0), {}, "at least one row"),
        (None, {"positive": "maybe"}, "not a value"),
        (None, {"base_odds": 0}, "base_odds"),
    ],
)
def test_mistakes(table, options, message):
    with pytest.raises(psa.PSAError, match=message):
        psa.html_report(psa.parse(RULES), table, "default", **options)
