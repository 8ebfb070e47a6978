"""RuleClassifier beside logistic regression, gradient boosting, RuleFit and EBM."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import psa_jax as psa
from benchmarks.classifiers import METHODS, held_out
from benchmarks.markov_field import posteriors
from benchmarks.measure import data_folder, isolated, print_table, steady_time, timed
from benchmarks.tabular import FOLDS, TABLES, Fold, fold, quality

LARGE = ["adult", "taiwan_credit_default"]
BLANK = 0.3
TOLERANCE = 1e-5


def accuracy(options: argparse.Namespace) -> None:
    """AUC, log loss and calibration error, as means over the folds."""
    tables, methods = options.tables or list(TABLES), options.methods or list(METHODS)
    scores = np.empty((len(tables), len(methods), options.folds, 3))
    for t, m, f in np.ndindex(scores.shape[:3]):
        probabilities = held_out(methods[m], tables[t], f, options.cache)
        scores[t, m, f] = quality(fold(tables[t], f).test_labels, probabilities)
    for name, means in zip(("AUC", "log loss", "calibration error"), scores.mean(2).T, strict=True):
        rows = zip([*tables, "mean"], [*means.T, means.mean(axis=1)], strict=True)
        print_table([name, *methods], ([t, *(f"{x:.4f}" for x in row)] for t, row in rows))


def speed(options: argparse.Namespace) -> None:
    """The first fit in a new process, and the scoring of complete rows, on the first fold."""
    rows = [
        [table, method, *isolated(_fit_and_score, method, table, options.cache)]
        for table in options.tables or LARGE
        for method in options.methods or ["psa-30", "psa-100", "rulefit", "ebm"]
    ]
    print_table(["table", "method", "import s", "fit s", "test rows a second"], rows)


def _fit_and_score(method: str, table: str, cache: Path | None) -> list[float]:
    rows = fold(table, 0)
    classifier, importing = timed(METHODS[method])
    with warnings.catch_warnings(action="ignore"):
        fitting = timed(lambda: classifier.fit(rows.train, rows.train_labels.astype(int)))[1]
        held_out(method, table, 0, cache, classifier)
        complete = rows.test.dropna()
        scoring = steady_time(lambda: classifier.predict_proba(complete))
    return [importing, fitting, len(complete) / scoring]


def scaling(options: argparse.Namespace) -> None:
    """Fitting time at a tenth of the rows, all of them, and ten times as many: best of three."""
    lines = []
    for table in options.tables or LARGE:
        rows, times = fold(table, 0), []
        for share in (0.1, 1, 10):
            inputs, labels = _resampled(rows, round(share * len(rows.train)))
            fit = partial(psa.RuleClassifier().fit, inputs, labels)
            times.append(min(timed(fit)[1] for _ in range(3)))
            lines.append(
                [table, len(inputs), times[-1], times[-1] / times[-2] if times[1:] else ""]
            )
    print_table(["table", "rows", "fit s", "times the line above"], lines)


def _resampled(rows: Fold, count: int) -> tuple[pd.DataFrame, pd.Series]:
    """Past the table's size, cells move within their class: equal rows would be merged."""
    inputs, labels = rows.train, rows.train_labels
    if count <= len(inputs):
        return inputs[:count], labels[:count]
    random, picks = np.random.default_rng(0), np.arange(count) % len(inputs)
    inputs, labels = (part.iloc[picks].reset_index(drop=True) for part in (inputs, labels))
    for name in inputs:
        source = np.arange(count)
        for label in (False, True):
            moved = np.flatnonzero((labels == label) & (random.random(count) < 0.2))
            source[moved] = random.permutation(moved)
        inputs[name] = inputs[name].iloc[source].array
    return inputs, labels


def missing(options: argparse.Namespace) -> None:
    """With 30% of the test cells blank: summed out, or filled with the median or mode."""
    lines = []
    for table in options.tables or TABLES:
        scores = []
        for number in range(options.folds):
            rows = fold(table, number)
            classifier = psa.RuleClassifier().fit(rows.train, rows.train_labels)
            numbers = rows.train.median(numeric_only=True)
            usual = {**rows.train.mode().iloc[0], **numbers}
            both = _blanked(rows.test), _blanked(rows.test).fillna(usual)
            scores.append(
                [quality(rows.test_labels, classifier.predict_proba(x)[:, 1]) for x in both]
            )
        lines.append([table, *(f"{x:.4f}" for x in np.mean(scores, axis=0).T[:2].flat)])
    print_table(["table", "AUC summed", "AUC filled", "log loss summed", "log loss filled"], lines)


def missing_speed(options: argparse.Namespace) -> None:
    """Rows a second with 30% of the cells blank, beside pyAgrum on the same model."""
    header = [
        "table",
        "operations",
        "first call s",
        "rows a second",
        "pyAgrum",
        "times",
        "differ by",
    ]
    print_table(header, (isolated(_sum_out, table) for table in options.tables or TABLES))


def _sum_out(table: str) -> list[object]:
    rows = fold(table, 0)
    classifier = psa.RuleClassifier().fit(rows.train, rows.train_labels)
    model, inputs = (
        classifier.model_,
        _blanked(rows.test.sample(6000, replace=True, random_state=0)),
    )
    ours, first = timed(lambda: classifier.predict_proba(inputs)[:, 1])
    rate = len(inputs) / steady_time(lambda: classifier.predict_proba(inputs))
    codes = np.asarray(model.encode(inputs[:500]))
    runs = [timed(posteriors(model, classifier.target_, codes, threads)) for threads in (1, 2)]
    peer = len(codes) / min(seconds for _, seconds in runs)
    error = float(np.abs(runs[0][0] - ours[: len(codes)]).max())
    if not error <= TOLERANCE:
        raise ValueError(f"{table}: the probabilities differ by {error}")
    return [table, model.plan().operations, first, rate, peer, rate / peer, error]


def _blanked(inputs: pd.DataFrame) -> pd.DataFrame:
    return inputs.mask(np.random.default_rng(0).random(inputs.shape) < BLANK)


def itemsets(options: argparse.Namespace) -> None:
    """Frequent itemsets of up to four categories, beside mlxtend."""
    from mlxtend import frequent_patterns

    lines = []
    for table in options.tables or ["adult", "telco_churn"]:
        items = pd.get_dummies(fold(table, 0).train.select_dtypes(exclude="number"))
        for name in ("apriori", "fpgrowth"):
            ours, seconds = timed(
                lambda x=items, a=name: psa.frequent_itemsets(x, 0.02, max_length=4, algorithm=a)
            )
            peer = getattr(frequent_patterns, name)
            theirs, slower = timed(lambda x=items, f=peer: f(x, 0.02, use_colnames=True, max_len=4))
            if set(ours) != set(theirs["itemsets"]):
                raise SystemExit(f"{table}: {name} found other itemsets than mlxtend")
            lines.append([table, name, len(ours), seconds, slower])
    print_table(["table", "algorithm", "itemsets", "seconds", "mlxtend"], lines)


SECTIONS: dict[str, Callable[[argparse.Namespace], None]] = {
    "accuracy": accuracy,
    "speed": speed,
    "scaling": scaling,
    "missing": missing,
    "missing-speed": missing_speed,
    "itemsets": itemsets,
}


def main(argv: list[str] | None = None) -> None:
    """Run some sections, by default all. With EBM that takes about half an hour."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks rule-models", description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--tables", nargs="+", choices=TABLES)
    parser.add_argument("--methods", nargs="+", choices=METHODS)
    parser.add_argument("--folds", type=int, choices=range(1, FOLDS + 1), default=FOLDS)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' predictions")
    options = parser.parse_args(argv)
    data_folder()
    for name in options.sections:
        print(SECTIONS[name].__doc__, end="\n\n")
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
