"""`explain`: each rule's contribution to each row's log-odds."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from psa_jax.learn.classifier import RuleClassifier
from psa_jax.learn.explanation.contrast import Contrast
from psa_jax.learn.explanation.result import Explanation
from psa_jax.learn.explanation.splitting import split
from psa_jax.learn.explanation.verdicts import verdicts
from psa_jax.model import Model


def explain(
    model: Model | RuleClassifier,
    table: Any,
    target: str | None = None,
    *,
    positive: Any = None,
    against: Any = None,
) -> Explanation:
    """Split each row's log-odds of the target into a baseline and a contribution from each rule.

    The baseline is the log-odds with the weight of every soft rule at zero, but for intercepts:
    rules about the target alone. As those weights w grow to their values together, a rule gains

        w * integral from 0 to 1 of P(holds | row, positive) - P(holds | row, other) dt.

    On a complete row with two states that is w, -w or 0. Blanks are summed out exactly.

    Args:
        model: A Model, or a fitted RuleClassifier, which needs no `target`.
        table: A data frame or a mapping of columns. Those that are no input are ignored.
        positive: The state that the odds are for. Of two, the default is the second: True.
        against: The state that they are against. The default is all the others.

    >>> from psa_jax import parse
    >>> model = parse("logit -2: wet \\n [rain] logit 3: rain -> wet")
    >>> explanation = explain(model, {"rain": [True, False, None]}, "wet")
    >>> explanation.contributions["rain"].round(2).tolist(), explanation.log_odds.round(2).tolist()
    ([3.0, 0.0, 0.64], [1.0, -2.0, -1.36])
    """
    contrast = Contrast.of(model, target, positive, against)
    codes, index = contrast.read(table)
    log_odds, baseline, terms = split(contrast, codes)
    rules = contrast.rule_set.rules
    values = np.zeros((len(index), len(rules)))
    values[:, [rule.is_soft for rule in rules]] = terms

    hard = defaultdict(list)
    for position, rule in enumerate(rules):
        if not rule.is_soft:
            hard[str(rule)].append(position)
    constraints = verdicts(contrast, codes, log_odds)
    for row, names in constraints.items():
        if np.isnan(log_odds[row]):
            values[row] = np.nan
        elif deciding := [position for name in names for position in hard[name]]:
            values[row, deciding], baseline[row] = log_odds[row], 0

    labels = contrast.labels
    contributions = pd.DataFrame(values[:, list(labels)], index, list(labels.values()))
    return Explanation(str(contrast), log_odds, baseline, contributions, constraints)
