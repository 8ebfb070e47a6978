import math
import random

import pytest

from psa_jax.errors import ModelError
from psa_jax.logic import Rule, parse_rules


@pytest.mark.parametrize(
    ("rule", "text", "psi", "logit"),
    [
        (Rule("a", 0.8), "0.8: a", 0.8, math.log(4)),
        (Rule("a", 0.5), "0.5: a", 0.5, 0),
        (Rule("a", 1), "hard: a", 1, math.inf),
        (Rule("a", 0), "0: a", 0, -math.inf),
        (Rule("a", logit=-math.log(4)), f"logit {-math.log(4)}: a", 0.2, -math.log(4)),
        (Rule("a", logit=1000), "logit 1000: a", 1, 1000),
        (Rule("a", logit=-1000), "logit -1000: a", 0, -1000),
        (Rule("a", logit=math.inf), "hard: a", 1, math.inf),
    ],
)
def test_strengths(rule, text, psi, logit):
    assert str(rule) == text
    assert (rule.psi, rule.logit) == pytest.approx((psi, logit))
    assert rule.is_soft == math.isfinite(logit)
    assert parse_rules(text).rules == (rule,)


def test_strengths_are_printed_without_loss():
    rng = random.Random(0)
    for psi in [5e-324, 1 - 2**-53, *(rng.random() ** rng.randrange(1, 200) for _ in range(200))]:
        for rule in (Rule("a", psi), Rule("a", logit=math.log(psi))):
            (again,) = parse_rules(str(rule)).rules
            assert (again.psi, again.logit, again.is_soft) == (rule.psi, rule.logit, True)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"psi": 0.5, "logit": 0},
        {"psi": 1.1},
        {"psi": "0.5"},
        {"logit": math.nan},
        {"logit": 10**400},
        {"psi": 0.5, "name": 3},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(ModelError):
        Rule("a", **arguments)
