"""Auditing a rule base.

`solver` answers "is there a state in which these conditions hold?" by `domains` and `search`, or
by a plan. `knowledge` puts the questions, and keeps the states found, which answer most later ones.
`hard`, `redundancy`, `conflicts` and `coverage` turn the answers into `findings`.
"""

from psa_jax.learn.audit.checking import check
from psa_jax.learn.audit.findings import Audit, Finding

__all__ = ["Audit", "Finding", "check"]
