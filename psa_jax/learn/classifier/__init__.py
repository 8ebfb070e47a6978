"""The scikit-learn estimator.

`inputs` reads X and y, `experts` the given rules. `fitting` mines more and has a `prior` fitted
on a `junction` tree, and `scores` answers from the finished model.
"""

from psa_jax.learn.classifier.estimator import RuleClassifier

__all__ = ["RuleClassifier"]
