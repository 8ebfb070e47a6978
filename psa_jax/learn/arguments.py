"""Checks of the numbers that steer mining."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

from psa_jax.errors import ModelError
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


def rules_of(model: object) -> RuleSet:
    """The rule set of an argument that should be a model."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected a Model, as parse and load give, not {show(model)}.")
    return model.rule_set
