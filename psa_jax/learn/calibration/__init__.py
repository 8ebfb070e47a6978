"""Fitting a model's weights to a table.

`blocks` reads the table and `parameters` the constraints. `grouping` turns rows into chunks of
`terms`, which a `spool` keeps and `objective` sums. The `descent` minimises that with a `penalty`,
by `lbfgs` or `minibatches`, and `uncertainty` reads the Hessian.
"""

from psa_jax.learn.calibration.fitting import calibrate, standard_errors
from psa_jax.learn.calibration.result import Calibration

__all__ = ["Calibration", "calibrate", "standard_errors"]
