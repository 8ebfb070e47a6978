"""Answers by name: marginals for each variable, and states as the user's own values."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from psa_jax.algebra.tobjects import AnyArray
from psa_jax.engine.batching import is_traced
from psa_jax.logic import Variable
from psa_jax.model.evidence import Codes, state_numbers
from psa_jax.planning import Problem


class MostProbable(NamedTuple):
    """A state of the greatest probability.

    Attributes:
        assignment: The value, or the column of values, of each variable.
        log_probability: The log-probability of that state given the evidence.
        codes: The same state as `Model.encode` would give it; -1 in an impossible row.
    """

    assignment: dict[str, Any]
    log_probability: Float[Array, "*rows"]
    codes: Int[Array, "*rows variables"]


def to_device(answer: Any) -> Any:
    """JAX arrays from an answer that was put together on the host. It compiles nothing."""
    return answer if is_traced(answer) else jax.device_put(answer)


def by_variable(
    problem: Problem, values: Float[AnyArray, "*rows states"]
) -> dict[str, Float[Array, "*rows own_states"]]:
    """Split an array over all states into one for each variable."""
    spans = zip(problem.starts, problem.starts[1:], strict=False)
    parts = to_device([values[..., start:stop] for start, stop in spans])
    return dict(zip(problem.index, parts, strict=True))


def decode(problem: Problem, codes: Codes) -> dict[str, Any]:
    """The values of some states: Python values for one state, and otherwise columns."""
    column = _traced_column if is_traced(codes) else _column
    return {v.name: column(v, codes[..., i]) for i, v in enumerate(problem.variables)}


def _column(variable: Variable, codes: Int[np.ndarray, "*rows"]) -> Any:
    if codes.ndim == 0:
        return variable.states[codes]
    kinds = {type(state) for state in variable.states}
    if len(kinds) == 1 and kinds <= {bool, int, float} and (codes >= 0).all():
        return np.array(variable.states)[codes]
    states = np.empty(len(variable.states) + 1, object)  # ends with None, for an impossible row
    states[:-1] = variable.states
    return states[codes]


def _traced_column(variable: Variable, codes: Int[Array, "*rows"]) -> Array:
    numbers = state_numbers(variable)
    missing = {"b": False, "f": np.nan}.get(numbers.dtype.kind, -1)
    return jnp.where(codes >= 0, jnp.asarray(numbers)[codes], missing)
