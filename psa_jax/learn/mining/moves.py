"""Adding, dropping and swapping terms, on the quadratic model of a loss.

With Hessian A and target b, the best weights of a set S gain b_S' inv(A_SS) b_S / 2. One inverse
gives the exact change of that gain for every addition, removal and swap at once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from psa_jax.learn.mining.newton import ROUNDING

# A feature is redundant if the others leave less than this share of its curvature unexplained.
_NOVELTY = 1e-3
# A move must save this many nats.
_LEAST_GAIN = 0.02
_MOST_REFUSALS = 60


@dataclass(frozen=True)
class Quadratic:
    """Features, of which the first `fixed` are always chosen, and each other has a price."""

    hessian: Float[np.ndarray, "features features"]
    target: Float[np.ndarray, " features"]
    ridge: Float[np.ndarray, " features"]
    prices: Float[np.ndarray, " features"]
    fixed: int

    def weights(self, chosen: list[int]) -> Float[np.ndarray, " chosen"]:
        """The best weights of a set."""
        return self._complement(chosen, self.ridge)[0] @ self.target[chosen]

    def moves(
        self, chosen: list[int], most: int, allows: Callable[[list[int], list[int]], bool]
    ) -> Iterator[list[int]]:
        """Ever better sets of at most `most` features, each one move from the last.

        `allows(old, new)` may refuse a move. The feature that it brings is not tried again.
        """
        prices, refusals = self.prices.copy(), 0
        while True:
            gains = self._gains(chosen, prices)
            if len(chosen) >= most:
                gains[-1] = -np.inf
            while True:
                leaves, enters = divmod(int(gains.argmax()), gains.shape[1])
                if not gains[leaves, enters] > _LEAST_GAIN or refusals > _MOST_REFUSALS:
                    return
                moved = chosen[:leaves] + chosen[leaves + 1 :]
                if enters == len(prices) or allows(chosen, moved := [*moved, enters]):
                    break
                prices[enters], gains[:, enters] = np.inf, -np.inf
                refusals += 1
            chosen = moved
            yield chosen

    def _gains(self, chosen: list[int], prices: np.ndarray) -> np.ndarray:
        """By the feature that leaves and the one that enters. The last of each is none."""
        inverse, shares, left = self._complement(chosen, self.ridge)
        weights, own = inverse @ self.target[chosen], inverse.diagonal()
        slope = self.target - weights @ self.hessian[chosen]
        slopes = np.vstack([slope + shares * (weights / own)[:, None], slope])
        novel = self._complement(chosen, np.full(len(prices), 1e-9))[2]
        useful = novel > _NOVELTY * self.hessian.diagonal() + 1e-8
        gains = np.zeros((len(chosen) + 1, len(prices) + 1))
        gains[:, :-1] = np.where(
            useful, slopes**2 / (2 * np.maximum(left, 1e-12)) - prices, -np.inf
        )
        gains[:-1] += (prices[chosen] - weights**2 / (2 * own))[:, None]
        gains[:, chosen] = gains[: self.fixed] = -np.inf
        return gains

    def _complement(self, chosen: list[int], ridge: np.ndarray) -> tuple[np.ndarray, ...]:
        """The set's inverse; each feature's regression on the set; and the curvature left over.

        The last has a row for the set without each of its members, and one for the whole set.
        """
        added = ridge + ROUNDING * self.hessian.diagonal()
        across = self.hessian[chosen]
        inverse = np.linalg.inv(across[:, chosen] + np.diag(added[chosen]))
        shares = inverse @ across
        left = self.hessian.diagonal() + added - (across * shares).sum(axis=0)
        return inverse, shares, np.vstack([left + shares**2 / inverse.diagonal()[:, None], left])
