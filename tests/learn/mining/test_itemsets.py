from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import psa_jax as psa
from psa_jax.learn.mining import itemsets

ALGORITHMS = ["apriori", "fpgrowth"]


def baskets(seed, rows=70, items=7):
    random = np.random.default_rng(seed)
    return pd.DataFrame(random.random((rows, items)) < random.random(items)).add_prefix("i")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("seed", range(8))
def test_itemsets_are_those_of_brute_force(algorithm, seed):
    table, longest = baskets(seed), [None, 1, 2, 3][seed % 4]
    weights = np.random.default_rng(seed).integers(0, 4, 70) if seed > 3 else np.ones(70, int)
    sets = (s for size in range(1, (longest or 7) + 1) for s in combinations(table, size))
    counts = {frozenset(s): weights[table[list(s)].all(axis=1)].sum() for s in sets}
    expected = {s: n / weights.sum() for s, n in counts.items() if 10 * n >= weights.sum()}
    found = psa.frequent_itemsets(
        table, 0.1, max_length=longest, algorithm=algorithm, sample_weight=weights
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_nothing_frequent_and_too_much(algorithm, monkeypatch):
    assert psa.frequent_itemsets({"a": [0, None]}, 0, algorithm=algorithm) == {}
    monkeypatch.setattr(itemsets, "MOST_ITEMSETS", 1000)
    with pytest.raises(psa.IntractableError, match="Raise min_support"):
        psa.frequent_itemsets(pd.DataFrame(np.ones((3, 40), bool)), algorithm=algorithm)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"a": [1, 2]}, {}, "'a' holds 2"),
        ({"a": [1, 0]}, {"min_support": 5}, "min_support"),
        ({"a": [1, 0]}, {"algorithm": "eclat"}, "apriori"),
        ({"a": [1, 0], "b": [1]}, {}, "do not make a table"),
        ({"a": []}, {}, "no rows"),
        ([[1, 0]], {}, "data frame"),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(psa.PSAError, match=message):
        psa.frequent_itemsets(table, **options)
