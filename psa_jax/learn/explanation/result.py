"""`Explanation`: contributions that add up to each row's log-odds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped
from scipy.special import expit

from psa_jax.errors import ModelError
from psa_jax.learn.arguments import whole_number
from psa_jax.learn.display import Page, counted
from psa_jax.logic.messages import show

_PRINTED_ROWS, _PRINTED_REASONS = 10, 3


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What `explain` found: `baseline + contributions.sum(axis=1)` is `log_odds`.

    In a row that hard rules decide, those rules contribute an infinity and all else is zero.
    In a row that they rule out, everything is NaN.

    Attributes:
        odds: Which odds these are, in words.
        baseline: The log-odds from the intercepts, the tables and the hard rules alone.
        contributions: A column for each rule but the intercepts, by its name or else its formula.
        constraints: The position of each decided or impossible row, with the hard rules and
            tables that make it so.
    """

    odds: str
    log_odds: Float[np.ndarray, " rows"]
    baseline: Float[np.ndarray, " rows"]
    contributions: pd.DataFrame
    constraints: dict[int, tuple[str, ...]]

    @property
    def probability(self) -> Float[np.ndarray, " rows"]:
        """The probability of the positive state, given that the target is on one of the sides."""
        return expit(self.log_odds)

    @property
    def status(self) -> Shaped[np.ndarray, " rows"]:
        """For each row "scored", "decided" or "impossible"."""
        cases = [np.isnan(self.log_odds), np.isinf(self.log_odds)]
        return np.select(cases, ["impossible", "decided"], "scored")

    def reasons(self, k: int = 3, *, sign: int | None = None) -> pd.DataFrame:
        """Each row's k largest contributions: columns `rule_1`, `contribution_1`, and so on.

        Where fewer rules contribute, the rest are blank. With `sign=1` only rules that speak for
        the positive state count, and with `sign=-1` only those against it.

        >>> from psa_jax import explain, parse
        >>> model = parse("logit 1: a -> y \\n logit 2: b -> ~y")
        >>> explain(model, {"a": [True, True], "b": [True, False]}, "y").reasons(1)
            rule_1  contribution_1
        0  b -> ~y            -2.0
        1   a -> y             1.0
        """
        k = whole_number("k", k, 1)
        if sign not in (None, 1, -1):
            raise ModelError(f"sign must be 1, -1 or None, not {show(sign)}.")
        labels, values = _largest(self.contributions, k, sign)
        columns = {}
        for i in range(k):
            columns[f"rule_{i + 1}"], columns[f"contribution_{i + 1}"] = labels[:, i], values[:, i]
        return pd.DataFrame(columns, self.contributions.index)

    def _page(self) -> Page:
        first = self.contributions.iloc[:_PRINTED_ROWS]
        labels, values = _largest(first, _PRINTED_REASONS, None)
        status, probability, rows = self.status, self.probability, []
        for i, name in enumerate(first.index):
            if i in self.constraints:
                start = "decided by" if status[i] == "decided" else "impossible under"
                lines = [
                    f"{start} {text}" for text in self.constraints[i] or ["the target's states"]
                ]
            else:
                pairs = zip(values[i], labels[i], strict=True)
                lines = [f"{value:+.3f}  {label}" for value, label in pairs if label is not None]
                if more := int(np.count_nonzero(first.iloc[i])) - len(lines):
                    rest = first.iloc[i].sum() - values[i].sum()
                    lines.append(f"{rest:+.3f}  ({counted(more, 'other rule')})")
            numbers = probability[i], self.log_odds[i], self.baseline[i]
            rows.append((str(name), *(f"{x:.3f}" for x in numbers), "\n".join(lines) or "none"))
        below = [f"and {counted(len(status) - len(rows), 'more row')}"] * (len(status) > len(rows))
        for word, meaning in ("decided", "Decided by hard rules"), ("impossible", "Impossible"):
            if count := int((status == word).sum()):
                below.append(f"{meaning}: {counted(count, 'row')}")
        header = "row", "probability", "log-odds", "baseline", "reasons"
        return Page([f"Log-odds of {self.odds}"], header, ">>>><", rows, below)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def _largest(contributions: pd.DataFrame, k: int, sign: int | None) -> tuple[np.ndarray, ...]:
    """The labels and values `[rows, k]` of the largest that are not zero, then None and NaN."""
    padding = max(0, k - contributions.shape[1])
    values = np.pad(contributions.to_numpy(float), ((0, 0), (0, padding)))
    labels = np.array([*contributions.columns, *[None] * padding], object)
    sizes = np.abs(values) if sign is None else sign * values
    order = np.argsort(-sizes, axis=1, kind="stable")[:, :k]
    counts = np.take_along_axis(sizes, order, axis=1) > 0
    chosen = np.take_along_axis(values, order, axis=1)
    return np.where(counts, labels[order], np.array(None)), np.where(counts, chosen, np.nan)
