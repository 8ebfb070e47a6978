"""The classifiers that are compared, each with its defaults, and their held-out predictions."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import psa_jax as psa
from benchmarks.tabular import fold


def _on_numbers(classifier: Any) -> Any:
    """A classifier that takes only numbers, behind the usual encoding."""
    numbers = make_pipeline(SimpleImputer(strategy="median"), StandardScaler())
    text = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    columns = (numbers, make_column_selector(dtype_include="number"))
    return make_pipeline(make_column_transformer(columns, remainder=text), classifier)


def _rule_fit() -> Any:
    from imodels import RuleFitClassifier

    return _on_numbers(RuleFitClassifier(max_rules=30, random_state=0))


def _ebm() -> Any:
    from interpret.glassbox import ExplainableBoostingClassifier

    return ExplainableBoostingClassifier()


PEERS: dict[str, Callable[[], Any]] = {
    "logistic": lambda: _on_numbers(LogisticRegression(max_iter=1000)),
    "boosting": lambda: _on_numbers(HistGradientBoostingClassifier(random_state=0)),
    "rulefit": _rule_fit,
    "ebm": _ebm,
}
METHODS: dict[str, Callable[[], Any]] = {
    **PEERS,
    "psa-30": lambda: psa.RuleClassifier(max_rules=30),
    "psa-100": lambda: psa.RuleClassifier(max_rules=100),
}


def held_out(
    method: str, table: str, number: int, cache: Path | None, fitted: Any = None
) -> np.ndarray:
    """The probabilities of a fold's test rows. Those of peers are kept in `cache`."""
    kept = cache / f"{method}-{table}-{number}.npy" if cache and method in PEERS else None
    if kept and kept.exists():
        return np.load(kept)
    rows = fold(table, number)
    with warnings.catch_warnings(action="ignore"):
        if fitted is None:
            fitted = METHODS[method]().fit(rows.train, rows.train_labels.astype(int))
        probabilities = fitted.predict_proba(rows.test)[:, 1]
    if kept:
        kept.parent.mkdir(parents=True, exist_ok=True)
        np.save(kept, probabilities)
    return probabilities
