"""Why a row gets its log-odds, rule by rule.

A `contrast` names the two sides of the odds. `splitting` shares them out, along a `path` in the
weights where states must be summed over: by listing `cells`, or by a plan in `sides`. `verdicts`
names the hard rules that decide a row.
"""

from psa_jax.learn.explanation.explaining import explain
from psa_jax.learn.explanation.points import Scorecard, scorecard
from psa_jax.learn.explanation.result import Explanation

__all__ = ["Explanation", "Scorecard", "explain", "scorecard"]
