"""A start for selection in tables whose label follows exactly from a few rules.

Greedy search takes the best short rules first, and in such a table it can end with many that
nearly add up to the truth. Rules that have no exception lead to the truth itself.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from psa_jax.learn.mining.associations import associations, plain_items
from psa_jax.learn.mining.items import Binned, Binning, Item
from psa_jax.learn.mining.losses import Scores
from psa_jax.learn.mining.newton import Term
from psa_jax.logic import Variable

_SUPPORT = 0.01
_CONFIDENCE = 0.98
# Itemsets are listed in full, so their length and the number of items have limits.
_MOST_ITEMS = {1: 256, 2: 128, 3: 64, 4: 32}


def covering_rules(
    rows: Binned, targets: Scores, found: Sequence[Term], max_rules: int, max_length: int
) -> Iterator[list[Term]]:
    """Confident rules that between them cover the rows of a class, for each way to do so.

    Their items are those of the terms `found` so far, and the categories of the same columns.
    """
    length = min(max_length, max(_MOST_ITEMS))
    used = [item for term in found for item in term.itemset]
    named = [item.column for item in used if not rows.binnings[item.column].ordered]
    cuts = [item for item in used if item.column not in named]
    opposite = [Item(column, rows.binnings[column].others(bins)) for column, bins in cuts]
    items = list(dict.fromkeys([*cuts, *opposite, *plain_items(rows, named)]))[
        : _MOST_ITEMS[length]
    ]

    binary = len(targets) == 1
    labels = targets[0] > 0.5 if binary else targets.argmax(axis=0)
    classes = Binning(Variable.integer("class", 0, max(len(targets), 2) - 1))
    heads = [Item(len(rows.binnings), 1 << label) for label in range(classes.size)]
    labelled = replace(
        rows, binnings=(*rows.binnings, classes), bins=np.vstack([rows.bins, labels])
    )
    sure = [
        rule
        for rule in associations(labelled, items + heads, set(heads), _SUPPORT, length, "apriori")
        if rule.confidence >= _CONFIDENCE
    ]
    for chosen in ([head] for head in heads) if binary else [heads]:
        rules = sorted((rule for rule in sure if rule.head in chosen), key=lambda r: -r.support)
        rules = rules[: 16 * max_rules]
        covers = np.array([rows.holds(*rule.body) for rule in rules])
        terms: list[Term] = []
        left = rows.weights
        while rules and len(terms) < max_rules:
            gains = np.einsum("ir,r->i", covers, left)
            best = int(gains.argmax())
            if not gains[best]:
                break
            terms.append(Term(rules[best].body, 0 if binary else heads.index(rules[best].head)))
            left = left * ~covers[best]
        if terms:
            yield terms
