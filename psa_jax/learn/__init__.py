"""Learning from tables: calibration, mining and the classifier.

Names load on first use, and pandas, optax and scikit-learn with those that need them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from psa_jax.learn.calibration import calibrate
    from psa_jax.learn.classifier import RuleClassifier
    from psa_jax.learn.correction import CorrectionLayer
    from psa_jax.learn.explanation import explain, scorecard
    from psa_jax.learn.mining import MinedRules, frequent_itemsets, mine_rules

__all__ = [
    "CorrectionLayer",
    "MinedRules",
    "RuleClassifier",
    "calibrate",
    "explain",
    "frequent_itemsets",
    "mine_rules",
    "scorecard",
]

_HOMES = {
    "CorrectionLayer": "correction",
    "MinedRules": "mining",
    "RuleClassifier": "classifier",
    "calibrate": "calibration",
    "explain": "explanation",
    "frequent_itemsets": "mining",
    "mine_rules": "mining",
    "scorecard": "explanation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
