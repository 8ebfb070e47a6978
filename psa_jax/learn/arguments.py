"""Checks of the arguments that many functions share."""

from __future__ import annotations

import math
import os
from numbers import Integral, Real
from typing import Any

from psa_jax.errors import EvidenceError, ModelError
from psa_jax.logic import RuleSet
from psa_jax.logic.messages import show
from psa_jax.model import Model


def whole_number(name: str, value: Any, least: int) -> int:
    """The value, if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {show(value)}.")
    return int(value)


def number_up_to(name: str, value: Any, most: float = math.inf) -> float:
    """The value, if it is a number from zero to `most`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= most:
        raise ModelError(f"{name} must be a number from 0 to {most}, not {show(value)}.")
    return float(value)


def rules_of(model: object, expected: str = "a Model, as parse and load give") -> RuleSet:
    """The rule set of an argument that should be a model."""
    if isinstance(model, Model):
        return model.rule_set
    hint = " Its rules are in its model_." if hasattr(model, "model_") else ""
    raise ModelError(f"Expected {expected}, not {show(model)}.{hint}")


def refuse_path(table: object) -> None:
    """Where only a table in memory will do, say how to get one from a file."""
    if isinstance(table, str | os.PathLike):
        raise EvidenceError(
            f"Expected a data frame or a mapping of columns, not {show(table)}. "
            "psa_jax.formats.tables.read_table reads a file."
        )
