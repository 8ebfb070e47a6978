"""L1, L2 and sign limits, and the boxes on which they are smooth."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from psa_jax.errors import ModelError
from psa_jax.learn.calibration.parameters import Parameters, Vector, weight_positions
from psa_jax.logic import RuleSet
from psa_jax.logic.messages import show


class Face(NamedTuple):
    """A box around a point in which the L1 term is linear, on the side where the loss falls.

    Attributes:
        tilt: The gradient of the L1 term in the box.
        gradient: The whole gradient in the box, and zero for a parameter that cannot move.
    """

    low: Vector
    high: Vector
    tilt: Vector
    gradient: Vector

    @property
    def free(self) -> Bool[np.ndarray, " parameters"]:
        """The parameters that can move."""
        return self.low < self.high

    @property
    def steepness(self) -> float:
        """The largest gradient, which is zero at an optimum."""
        return float(np.abs(self.gradient).max(initial=0))


class Penalty(NamedTuple):
    """`l1 |x - centre| + l2 (x - centre)^2 / 2` for each parameter x, from `low` to `high`."""

    l1: Vector
    l2: Vector
    centre: Vector
    low: Vector
    high: Vector

    @classmethod
    def of(
        cls,
        rule_set: RuleSet,
        parameters: Parameters,
        l1: Any,
        l2: Any,
        toward: Any,
        unpenalized: Any,
        signs: Any,
    ) -> Penalty:
        """The penalty that the arguments of `calibrate` ask for."""
        if not isinstance(toward, str) or toward not in ("zero", "start"):
            raise ModelError(f'toward must be "zero" or "start", not {show(toward)}.')
        penalized = np.ones(len(parameters.slot))
        penalized[weight_positions(rule_set, unpenalized)] = 0
        l1 = parameters.mean(_strengths(l1, "l1", len(penalized)) * penalized)
        l2 = parameters.mean(_strengths(l2, "l2", len(penalized)) * penalized)
        centre = parameters.mean(parameters.written if toward == "start" else 0 * penalized)

        low, high = np.full((2, parameters.size), [[-np.inf], [np.inf]])
        if not isinstance(signs, Mapping | None):
            raise ModelError(f"signs must map rules to 1 or -1, not {show(signs)}.")
        for key, sign in (signs or {}).items():
            if not isinstance(sign, Real) or sign not in (1, -1):
                raise ModelError(f"The sign of {show(key)} must be 1 or -1, not {show(sign)}.")
            if (slot := parameters.slot[rule_set.weight_positions(key)[0]]) >= 0:
                (low if sign == 1 else high)[slot] = 0
        return cls(l1, l2, centre, low, high)

    def over(self, total: float) -> Penalty:
        """The penalty for one unit of sample weight."""
        return self._replace(l1=self.l1 / total, l2=self.l2 / total)

    def holding(self, held: Bool[np.ndarray, " parameters"], point: Vector) -> Penalty:
        """The penalty under which some parameters stay at a point."""
        low, high = np.where(held, point, self.low), np.where(held, point, self.high)
        return self._replace(low=low, high=high)

    def value(self, point: Vector) -> float:
        """The penalty at a point."""
        away = point - self.centre
        return float(self.l1 @ np.abs(away) + self.l2 @ away**2 / 2)

    def face(self, point: Vector, gradient: Vector) -> Face:
        """The face at a point, given the gradient of the unpenalised loss there."""
        away = point - self.centre
        smooth = gradient + self.l2 * away
        side = np.sign(np.where(away != 0, away, -smooth)) * (self.l1 > 0)
        low = np.where(side > 0, np.maximum(self.low, self.centre), self.low)
        high = np.where(side < 0, np.minimum(self.high, self.centre), self.high)
        tilt = side * self.l1
        whole = smooth + tilt
        held = ((point <= low) & (whole >= 0)) | ((point >= high) & (whole <= 0))
        held |= (away == 0) & (self.l1 > 0) & (smooth == 0)
        low, high = np.where(held, point, low), np.where(held, point, high)
        return Face(low, high, tilt, np.where(held, 0, whole))


def _strengths(given: Any, what: str, rules: int) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(given).astype(float, casting="same_kind"), rules)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ModelError(
            f"{what} must be a finite number that is not negative, or {rules} of them, one for "
            f"each soft rule, not {show(given)}."
        )
    return values
