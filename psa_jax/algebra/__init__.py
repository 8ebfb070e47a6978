"""The Probabilistic State Algebra: state vectors and distributions as rows of t-objects."""

from psa_jax.algebra.distributions import Distribution
from psa_jax.algebra.space import Space
from psa_jax.algebra.vectors import StateVector

__all__ = ["Distribution", "Space", "StateVector"]
