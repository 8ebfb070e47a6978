"""The log-odds of each row, as a baseline and one term for each soft rule."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from psa_jax.errors import ModelError
from psa_jax.learn.classifier.scores import Codes
from psa_jax.learn.explanation.contrast import Contrast
from psa_jax.learn.explanation.path import integrate
from psa_jax.learn.explanation.sides import Indicators, Sides, planned_sides

# Rows are split in blocks of about so many numbers.
_BLOCK = 1 << 20


class Split(NamedTuple):
    """Where hard rules decide a row or rule it out, its terms are zero and the rest not finite."""

    log_odds: Float[np.ndarray, " rows"]
    baseline: Float[np.ndarray, " rows"]
    terms: Float[np.ndarray, "rows soft_rules"]


def split(contrast: Contrast, codes: Codes, *, terms: bool = True) -> Split:
    """Split each distinct row once. Without `terms`, those are left at zero."""
    cells = np.ascontiguousarray(codes.T)
    keys = cells.view(f"V{cells.itemsize * len(codes)}")[:, 0]
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    rules = len(contrast.weights)
    found = Split(np.zeros(len(first)), np.zeros(len(first)), np.zeros((len(first), rules)))
    size = max(1, _BLOCK // ((rules + 1) * len(contrast.target.states)))
    for start in range(0, len(first), size):
        block = codes[:, first[start : start + size]]
        known = Indicators.of(contrast, block)
        settled, open_ = np.flatnonzero(known.settled), np.flatnonzero(~known.settled)
        straight = len(contrast.others) == 1
        parts = [(settled, _split(contrast, known.sides(contrast), settled, terms, straight))]
        if len(open_):
            with jax.enable_x64(True):
                sides = planned_sides(contrast, block[:, open_])
                parts.append((open_, _split(contrast, sides, np.arange(len(open_)), terms, False)))
        for rows, part in parts:
            for whole, values in zip(found, part, strict=True):
                whole[start + rows] = values
    return Split(*(values[copies] for values in found))


def _split(
    contrast: Contrast, sides: Sides, rows: Int[np.ndarray, " rows"], terms: bool, straight: bool
) -> Split:
    """`straight` says that the log-odds are linear in the weights, and so need no integral."""
    start = np.where(contrast.intercepts, contrast.weights, 0)
    step = contrast.weights - start
    first, last = sides(start, rows), sides(contrast.weights, rows)
    possible = np.isfinite(first.logs)
    if (possible != np.isfinite(last.logs)).any():
        raise ModelError("The weights are too large for float64. Write a certain rule as hard.")
    finite, shares = possible.all(axis=0), np.zeros((len(rows), len(step)))
    if terms and straight:
        shares[finite] = (step * (last.slopes[0] - last.slopes[1]))[finite] + 0.0
    elif terms:
        ends = first.logs[:, finite], last.logs[:, finite]
        shares[finite] = integrate(sides, start, step, rows[finite], ends)
    with np.errstate(invalid="ignore"):
        return Split(last.logs[0] - last.logs[1], first.logs[0] - first.logs[1], shares)
