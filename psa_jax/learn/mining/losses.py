"""What selection minimises: a loss of each row's scores, in nats."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Scores = Float[np.ndarray, "outputs rows"]


class Expansion(NamedTuple):
    """A loss to second order. A row's Hessian is diag(curvature) - coupling coupling'.

    Attributes:
        residual: Minus the gradient.
    """

    value: float
    residual: Scores
    curvature: Scores
    coupling: Scores | None = None


@dataclass(frozen=True)
class Logistic:
    """The log loss. One output is the log-odds of a label; several are the logits of a softmax.

    Attributes:
        targets: 1 for the row's class and 0 for the others, or anything between.
    """

    targets: Scores

    def expand(self, scores: Scores, weights: Float[np.ndarray, " rows"]) -> Expansion:
        """The weighted sum over rows, and its derivatives. A score may be infinite."""
        if len(scores) == 1:
            # Past this no float tells a probability from 0 or 1.
            scores = scores.clip(-700, 700)
            odds = np.exp(-np.abs(scores))
            likelier = 1 / (1 + odds)
            chance = np.where(scores > 0, likelier, odds * likelier)
            losses = np.maximum(scores, 0) - self.targets * scores - np.log(likelier)
            spread = weights * odds * likelier**2
            return Expansion(losses[0] @ weights, weights * (self.targets - chance), spread)
        scores = (scores - scores.max(axis=0)).clip(-700)
        chance = np.exp(scores)
        total = chance.sum(axis=0)
        chance /= total
        value = (np.log(total) - (self.targets * scores).sum(axis=0)) @ weights
        residual = weights * (self.targets - chance)
        return Expansion(value, residual, weights * chance, np.sqrt(weights) * chance)


@dataclass(frozen=True)
class Squared:
    """Least squares, as the log loss of a normal error whose variance is fitted too.

    Attributes:
        floor: The least variance, so that an exact fit has a finite loss.
    """

    targets: Scores
    floor: float

    def expand(self, scores: Scores, weights: Float[np.ndarray, " rows"]) -> Expansion:
        """The weighted sum over rows, and the derivatives at the present variance."""
        errors, total = self.targets - scores, weights.sum()
        variance = errors[0] ** 2 @ weights / total + self.floor
        precision = weights[None] / variance
        return Expansion(total * np.log(variance) / 2, precision * errors, precision)


Loss = Logistic | Squared
