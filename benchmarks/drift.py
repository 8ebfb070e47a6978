"""Corrections of a stale boosted model, judged on rows later than any that they were fitted on.

The three periods of each table are fixed here, and every method runs with its defaults.
Only EBM's number of bags can be set, because it takes minutes on electricity.
"""

from __future__ import annotations

import argparse
import hashlib
import tempfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

import psa_jax as psa
from benchmarks.measure import data_folder, print_table

TABLES = ("sba_loans", "electricity")
Period = tuple[pd.DataFrame, pd.Series]


def periods(name: str) -> list[Period]:
    """Inputs and labels of the early, the later and the held-out rows."""
    table = pd.read_csv(data_folder() / "tabular" / f"{name}.csv")
    if name == "sba_loans":  # up to 2004; 2005 and 2006; from 2007
        labels, period = table.pop("Default"), np.digitize(table.pop("ApprovalFY"), [2005, 2007])
    else:
        labels, period = table.pop("class"), 3 * np.arange(len(table)) // len(table)
    text = table.columns.difference(table.select_dtypes("number").columns)
    table = table.astype(dict.fromkeys(text, "category"))
    return [(table[period == i], labels[period == i]) for i in range(3)]


def ebm_log_odds(
    later: Period,
    offset: np.ndarray,
    test: pd.DataFrame,
    test_offset: np.ndarray,
    cache: Path,
    bags: int,
) -> np.ndarray:
    """EBM boosted from the stale scores. It is slow, so its answer is kept for the same inputs."""
    from interpret.glassbox import ExplainableBoostingClassifier

    parts = [pd.util.hash_pandas_object(part).to_numpy() for part in (*later, test)]
    content = b"".join(part.tobytes() for part in (*parts, offset, test_offset))
    digest = hashlib.sha256(content).hexdigest()[:16]
    path = cache / f"ebm-{version('interpret-core')}-{bags}-{digest}.npy"
    if not path.exists():
        ebm = ExplainableBoostingClassifier(outer_bags=bags).fit(*later, init_score=offset)
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, ebm.decision_function(test, init_score=test_offset))
    return np.load(path)


def compare(name: str, cache: Path | None, bags: int) -> None:
    """Print each method's loss on the held-out rows, and the rules fitted to the labels."""
    early, later, (test, labels) = periods(name)
    stale, new = (HistGradientBoostingClassifier(random_state=0).fit(*p) for p in (early, later))
    layers = {
        "intercept alone": psa.CorrectionLayer(stale, max_length=0).fit(*later),
        "rules, from labels": psa.CorrectionLayer(stale).fit(*later),
        "rules, from the new model": psa.CorrectionLayer(stale).fit_difference(later[0], new),
    }
    scores = {"stale model": stale.decision_function(test)}
    scores |= {method: layer.decision_function(test) for method, layer in layers.items()}
    if cache is not None:
        offset = stale.decision_function(later[0])
        scores["EBM with init_score"] = ebm_log_odds(
            later, offset, test, scores["stale model"], cache, bags
        )
    scores["new model, on the later rows"] = new.decision_function(test)

    rows = []
    for method, log_odds in scores.items():
        loss = np.logaddexp(0, np.where(labels, -log_odds, log_odds)).mean()
        rules = layers[method].model_.rules if method in layers else None
        count = "" if rules is None else sum(rule.name != "intercept" for rule in rules)
        measures = loss, roc_auc_score(labels, log_odds), expit(log_odds).mean()
        rows.append([method, count, *(f"{measure:.3f}" for measure in measures)])
    print(
        f"{name}: {len(early[1]):,} early, {len(later[1]):,} later and {len(labels):,} held-out "
        f"rows, of which {early[1].mean():.0%}, {later[1].mean():.0%} and {labels.mean():.0%} "
        "are positive\n"
    )
    print_table(["method", "rules", "log loss", "AUC", "mean probability"], rows)
    drift = layers["rules, from labels"].drift(later[0])
    print_table(list(drift.columns), drift.itertuples(index=False))


def main(argv: list[str]) -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks drift", description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--no-ebm", action="store_true", help="leave out the slow peer")
    parser.add_argument("--bags", type=int, default=14, help="EBM's outer bags: 14, its default")
    default = Path(tempfile.gettempdir()) / "psa-benchmarks"
    parser.add_argument("--cache", type=Path, default=default, help="where EBM's answers are kept")
    options = parser.parse_args(argv)
    with_ebm = not options.no_ebm and find_spec("interpret") is not None
    if not (with_ebm or options.no_ebm):
        print("EBM is left out: interpret-core is not installed.\n")
    for name in options.tables:
        compare(name, options.cache if with_ebm else None, options.bags)
