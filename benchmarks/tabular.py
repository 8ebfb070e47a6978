"""The public tables of the rule-model benchmark, their folds, and the measures of a prediction."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import StratifiedKFold

from benchmarks.measure import data_folder

FOLDS = 5
# The target column, its positive value, and the identifier column if there is one.
TABLES = {
    "german_credit": ("default", 2, None),
    "adult": ("class", ">50K", None),
    "heart_cleveland": ("AHD", "Yes", "Unnamed: 0"),
    "tic_tac_toe": ("Class", "positive", None),
    "telco_churn": ("Churn", "Yes", "customerID"),
    "taiwan_credit_default": ("default.payment.next.month", 1, "ID"),
}


class Fold(NamedTuple):
    """Rows to fit on and rows to test on."""

    train: pd.DataFrame
    train_labels: pd.Series
    test: pd.DataFrame
    test_labels: pd.Series


@cache
def read_table(name: str) -> tuple[pd.DataFrame, pd.Series]:
    """The inputs of a table, and whether each row is positive."""
    target, positive, identifier = TABLES[name]
    table = pd.read_csv(data_folder() / "tabular" / f"{name}.csv", na_values=[" "])
    inputs = table.drop(columns=[target, identifier] if identifier else target)
    return inputs, table[target] == positive


def fold(name: str, number: int, seed: int = 0) -> Fold:
    """One of five shuffled, stratified folds."""
    inputs, labels = read_table(name)
    splits = StratifiedKFold(FOLDS, shuffle=True, random_state=seed).split(inputs, labels)
    train, test = list(splits)[number]
    return Fold(inputs.iloc[train], labels.iloc[train], inputs.iloc[test], labels.iloc[test])


def quality(labels: pd.Series, probabilities: np.ndarray) -> tuple[float, float, float]:
    """AUC, log loss, and the calibration error over ten groups of equal size."""
    excess = (probabilities - labels.to_numpy())[probabilities.argsort(kind="stable")]
    error = sum(abs(group.sum()) for group in np.array_split(excess, 10)) / len(labels)
    return roc_auc_score(labels, probabilities), log_loss(labels, probabilities), float(error)
