import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import psa_jax as psa


@pytest.fixture(scope="session")
def loans():
    """Inputs that depend on one another, and labels that follow three rules."""
    random, rows = np.random.default_rng(0), 3000
    age = random.integers(18, 70, rows)
    rents = random.random(rows) < np.where(age < 30, 0.8, 0.2)
    housing = np.where(rents, "rent", random.choice(["own", "for free"], rows))
    inputs = pd.DataFrame(
        {
            "age": age,
            "housing": housing,
            "debt": random.uniform(0, 1000, rows).round(),
            "insured": random.random(rows) < 0.4,
        }
    )
    score = -1.5 + 2.5 * ((age < 30) & rents) + 2 * (inputs["debt"] >= 800) - inputs["insured"]
    labels = np.where(random.random(rows) < expit(score), "bad", "good")
    return inputs, pd.Series(labels, name="outcome")


@pytest.fixture(scope="session")
def fitted(loans):
    return psa.RuleClassifier(max_rules=4).fit(*loans)


@pytest.fixture(scope="session")
def blanked(loans):
    return loans[0].mask(np.random.default_rng(1).random(loans[0].shape) < 0.3)
