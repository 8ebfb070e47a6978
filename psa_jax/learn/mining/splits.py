"""The best threshold or category set of a column, from sums of derivatives in its bins."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from psa_jax.learn.mining.items import Binning

# The most categories that an item lists, as those that it allows or those that it rules out.
LISTED = 5

Histogram = Float[np.ndarray, "bins parents"]


class Splits:
    """For each parent, the best way to cut one column in two, and the loss that it would save."""

    def __init__(self, binning: Binning, slope: Histogram, curvature: Histogram) -> None:
        total = curvature.sum(axis=0)
        slope = slope - curvature * (slope.sum(axis=0) / (total + 1e-12))
        self._order = None
        if binning.ordered:
            sums = [values.cumsum(axis=0)[:-1] for values in (slope, curvature)]
        else:
            # The best set is a run from either end of the categories, sorted by their own step.
            order = np.argsort(slope / (curvature + 5), axis=0, kind="stable")
            most = min(LISTED, binning.size - 1)
            self._order = np.stack([order[:most], order[::-1][:most]])
            parents = np.arange(len(total))
            sums = [
                values[self._order, parents].cumsum(axis=1).reshape(-1, len(total))
                for values in (slope, curvature)
            ]
        spread = sums[1] * (1 - sums[1] / (total + 1e-12))
        gains = np.where(spread > 1e-6 * total, sums[0] ** 2 / (2 * np.abs(spread) + 2), 0)
        self.gains = gains.max(axis=0, initial=0)
        self._best = gains.argmax(axis=0) if len(gains) else np.zeros(len(total), int)

    def bins(self, parent: int) -> int:
        """One side of the best cut."""
        best = int(self._best[parent])
        if self._order is None:
            return (2 << best) - 1
        end, last = divmod(best, self._order.shape[1])
        return sum(1 << i for i in self._order[end, : last + 1, parent].tolist())
