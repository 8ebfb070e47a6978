import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import get_scorer, log_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import psa_jax as psa
from psa_jax import RuleClassifier
from psa_jax.logic.names import atoms


@parametrize_with_checks([RuleClassifier(max_rules=8)])
def test_scikit_learn(estimator, check):
    check(estimator)


def test_planted_rules_are_found(loans):
    model = RuleClassifier(max_rules=3).fit(*loans).model_
    bodies = {str(rule.formula.operands[0]) for rule in model.rules[1:]}
    assert 'age < 30 & housing == "rent"' in bodies
    assert bodies & {"debt >= 800", "debt < 800"} and bodies & {"insured", "~insured"}
    assert sorted(r.logit for r in model.rules[1:]) == pytest.approx([1, 2, 2.5], abs=0.25)


@pytest.mark.parametrize(("count", "length"), [(0, 3), (1, 1), (4, 1), (4, 2)])
def test_caps(loans, count, length):
    intercept, *rules = RuleClassifier(count, max_length=length).fit(*loans).model_.rules
    assert intercept.name == "intercept" and min(count, 1) <= len(rules) <= count
    assert all(len(list(atoms(rule.formula.operands[0]))) <= length for rule in rules)


def test_no_rule_is_a_combination_of_others(loans):
    inputs = loans[0][:300].assign(copy=loans[0]["insured"])
    model = RuleClassifier().fit(inputs, loans[1][:300]).model_
    bodies = [rule.formula.operands[0] for rule in model.rules[1:]]
    texts = [str(body).replace("{", "[").replace("}", "]") for body in bodies]
    covers = np.array([np.ones(300), *(inputs.eval(text, engine="python") for text in texts)])
    assert np.linalg.matrix_rank(covers) == len(covers) > 4


def test_awkward_names_and_values_survive_printing():
    random = np.random.default_rng(0)
    inputs = pd.DataFrame(
        {
            "loan amount ($)": random.choice([-2e-7, -1e-7], 800),
            "a&b": random.choice(["< 0 DM", 'say "no"', "x\n# y"], 800),
            "not": random.random(800) < 0.5,
            "größe": random.choice([0.3, 0.7, 0.9], 800).astype(np.float32),
            "back`quote": random.choice(["not", "true", "größe"], 800),
        }
    )
    score = sum(inputs[name] == inputs[name][0] for name in inputs) + random.normal(0, 0.5, 800)
    classifier = RuleClassifier(target="is `it`?").fit(inputs, score > 2)
    text = str(classifier.model_)
    assert "-1e-07" in text and psa.parse(text) == classifier.model_
    for rows in (inputs, inputs.mask(random.random(inputs.shape) < 0.3)):
        again = psa.parse(text).probability(psa.var("is `it`?"), rows)
        np.testing.assert_allclose(again, classifier.predict_proba(rows)[:, 1], atol=1e-5)


def test_string_labels_through_grid_search_and_pickle(loans):
    search = GridSearchCV(RuleClassifier(), {"max_rules": [1, 3]}, cv=2, scoring="roc_auc")
    best = pickle.loads(pickle.dumps(search.fit(*loans).best_estimator_))
    assert best.max_rules == 3 and best.classes_.tolist() == ["bad", "good"]
    expected = best.classes_[best.predict_proba(loans[0]).argmax(axis=1)]
    assert best.predict(loans[0]).tolist() == expected.tolist()


@pytest.mark.parametrize(("dtype", "kind"), [("boolean", "b"), ("Int64", "i"), ("category", "b")])
def test_labels_keep_their_type(loans, dtype, kind):
    labels = (loans[1] == "bad").astype(dtype)
    assert RuleClassifier(1).fit(loans[0], labels).predict(loans[0]).dtype.kind == kind


def test_columns_are_matched_by_name(fitted, loans):
    inputs = loans[0][:20]
    expected = fitted.predict_proba(inputs)
    for table in (
        inputs.iloc[:, ::-1].assign(outcome="bad"),
        inputs.to_dict("list"),
        inputs.values,
    ):
        np.testing.assert_array_equal(fitted.predict_proba(table), expected)
    assert fitted.predict_proba(inputs[:0]).shape == (0, 2)
    with pytest.raises(psa.EvidenceError, match=r"lacks the columns.*age"):
        fitted.predict(inputs.drop(columns="age"))
    with pytest.raises(psa.EvidenceError, match="'age' needs a number, not 'old'"):
        fitted.predict(inputs.assign(age="old"))


def test_an_unseen_category_is_missing(fitted, loans):
    with pytest.warns(UserWarning, match="'housing' has values unseen.*'boat'"):
        found = fitted.predict_proba(loans[0][:20].assign(housing="boat"))
    np.testing.assert_array_equal(found, fitted.predict_proba(loans[0][:20].assign(housing=None)))


def test_a_weight_repeats_a_row(loans, blanked):
    weights = np.random.default_rng(2).integers(0, 3, len(blanked))
    rows = np.random.default_rng(3).permutation(np.arange(len(blanked)).repeat(weights))
    weighted = RuleClassifier().fit(blanked, loans[1], weights)
    assert str(weighted.model_) == str(
        RuleClassifier().fit(blanked.iloc[rows], loans[1][rows]).model_
    )


def test_blanks_in_training_cost_little(fitted, loans, blanked):
    classifier = RuleClassifier(max_rules=4).fit(blanked, loans[1])
    losses = [log_loss(loans[1], c.predict_proba(loans[0])) for c in (classifier, fitted)]
    assert losses[0] < losses[1] + 0.01


@pytest.mark.parametrize("share", [0.5, 0.01])
def test_separable_and_rare_labels(share):
    x = np.random.default_rng(0).integers(0, 100, (3000, 3))
    labels = x[:, 0] < 100 * share
    classifier = RuleClassifier().fit(x, labels)
    assert np.abs(classifier.model_.weights).max() < 30
    assert roc_auc_score(labels, classifier.predict_proba(x)[:, 1]) > 0.99
    blank = classifier.predict_proba(np.full((1, 3), np.nan))
    assert blank[0, 1] == pytest.approx(share, rel=0.3)


def test_parity_needs_no_single_column_to_help():
    x = np.random.default_rng(0).integers(0, 2, (1000, 8))
    assert RuleClassifier().fit(x, x[:, 2] ^ x[:, 5]).score(x, x[:, 2] ^ x[:, 5]) == 1


def test_several_classes(loans, blanked):
    labels = loans[1].where(loans[0]["age"] < 60, "retired")
    classifier = RuleClassifier(max_rules=8).fit(loans[0], labels)
    assert classifier.score(loans[0], labels) > 0.8 and len(classifier.model_.rules) <= 8 + 2
    expected = classifier.model_.marginals(blanked)["outcome"]
    np.testing.assert_allclose(classifier.predict_proba(blanked), expected, atol=1e-5)


def test_tic_tac_toe_has_its_eight_rules(data):
    table = pd.read_csv(data / "tabular" / "tic_tac_toe.csv").sample(frac=1, random_state=0)
    inputs, labels = table.drop(columns="Class"), table["Class"]
    classifier = RuleClassifier().fit(inputs[:750], labels[:750])
    assert len(classifier.model_.rules) == 9 and classifier.score(inputs[750:], labels[750:]) == 1


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda x, y: RuleClassifier().predict(x), "not fitted"),
        (lambda x, y: RuleClassifier(-1).fit(x, y), "max_rules"),
        (lambda x, y: RuleClassifier(max_length=1.5).fit(x, y), "max_length"),
        (lambda x, y: RuleClassifier(target="age").fit(x, y), "also a column"),
        (lambda x, y: RuleClassifier().fit(x, y[1:]), "2999 labels"),
        (lambda x, y: RuleClassifier().fit(x, y.where(y.index != 7)), "position 7"),
        (lambda x, y: RuleClassifier().fit(x, y.where(y.index != 8, " ")), "position 8"),
        (lambda x, y: RuleClassifier().fit(x, y, 1e300), "Row 0.*at most"),
        (lambda x, y: RuleClassifier().fit(x, x["debt"] / 7), "continuous"),
        (lambda x, y: RuleClassifier().fit(x, ["a"] * len(x)), "one class"),
        (lambda x, y: RuleClassifier().fit(x, y, -np.ones(len(x))), "negative"),
        (lambda x, y: RuleClassifier().fit(x[["age", "age"]], y), "two columns"),
        (lambda x, y: RuleClassifier().fit(x["age"], y), "2-dimensional"),
    ],
)
def test_bad_input(loans, act, message):
    with pytest.raises(psa.PSAError, match=message):
        act(*loans)


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
@pytest.mark.parametrize("others", [[1], [0.5, 40000], [-np.inf]])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinity_is_told_from_every_number(others, sign, dtype):
    x = sign * np.tile(np.array([np.inf, *others], dtype), 50)[:, None]
    labels = x[:, 0] == sign * np.inf
    assert RuleClassifier(1).fit(x, labels).score(x, labels) == 1


def test_a_reloaded_model_keeps_its_classes_sorted_and_its_positive_class(loans):
    inputs, labels = loans
    fitted = RuleClassifier(2, rules="var outcome in {good, bad}").fit(inputs, labels)
    loaded = RuleClassifier.from_model(str(fitted.model_), "outcome")
    assert loaded.classes_.tolist() == ["bad", "good"]
    assert get_scorer("roc_auc")(loaded, inputs, labels) > 0.7
    np.testing.assert_allclose(loaded.predict_proba(inputs), fitted.predict_proba(inputs))
    again = loaded.recalibrate(loaded.model_, inputs, labels)
    odds = {psa.explain(m, inputs[:1], "outcome").odds for m in (loaded, again, again.model_)}
    assert odds == {'outcome = "bad" against "good"'}


def test_a_reloaded_model_warns_of_a_column_that_it_was_fitted_to(fitted, loans):
    loaded = RuleClassifier.from_model(fitted.model_, "outcome")
    with pytest.warns(UserWarning, match="lacks the columns 'age', which are summed") as caught:
        loaded.predict_proba(loans[0][:3].drop(columns="age"))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("make", [RuleClassifier, lambda n: psa.CorrectionLayer("p", n)])
def test_labels_left_among_the_inputs(loans, make):
    table = loans[0].assign(outcome=loans[1], p=0.5)
    with pytest.warns(UserWarning, match="'outcome' of X is y itself"):
        make(1).fit(table, table["outcome"])


def test_a_row_of_a_frame_is_one_row(fitted, loans):
    expected = fitted.predict_proba(loans[0][:1])
    np.testing.assert_array_equal(fitted.predict_proba(loans[0].iloc[0]), expected)
    assert len(psa.explain(fitted.model_, loans[0].iloc[0], "outcome").log_odds) == 1


def test_natural_guesses_get_directions(fitted, loans):
    for use in (psa.explain, psa.check, psa.html_report, lambda c, table: c.predict(table)):
        with pytest.raises(psa.PSAError, match="read_table reads a file"):
            use(fitted, "loans.csv")
    with pytest.raises(psa.PSAError, match="Put the labels into the table"):
        psa.calibrate(fitted.model_, *loans)
    with pytest.raises(psa.PSAError, match="in its model_"):
        psa.calibrate(fitted, loans[0])
    with pytest.raises(psa.PSAError, match=r"use psa\.load"):
        RuleClassifier.from_model("models/loans-2.psa", "outcome")
