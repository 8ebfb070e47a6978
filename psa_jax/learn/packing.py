"""Rules that are one t-object, or the complement of one, tested 64 at a time.

Each state of an input has a word with a bit for each t-object that allows it. A row lies in the
t-objects whose bits survive the AND of its words, and each byte of those looks up a sum of weights.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from psa_jax.logic.conditions import Condition, Member, Negation
from psa_jax.logic.evaluation import members
from psa_jax.planning import Problem
from psa_jax.planning.encoding import conjuncts

WORD = 64
# For some variables, the bit set of the states that are allowed.
TObject = dict[int, int]
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[None], axis=0, bitorder="little")


def as_tobject(problem: Problem, condition: Condition) -> tuple[TObject, int] | None:
    """The t-object in which a condition holds (with 1) or else fails (with -1), if there is one."""
    for sign, side in (1, condition), (-1, Negation(condition)):
        fields: TObject = {}
        for part in conjuncts(side):
            test = part.operand if isinstance(part, Negation) else part
            if not isinstance(test, Member):
                break
            i = problem.index[test.variable]
            states = test.states if test is part else ~test.states
            fields[i] = fields.get(i, (1 << problem.sizes[i]) - 1) & states
        else:
            return fields, sign
    return None


class Packed:
    """Up to `WORD` t-objects, each of which adds its weight to the states of the target in it."""

    def __init__(
        self, problem: Problem, target: int, rules: Sequence[tuple[TObject, float]]
    ) -> None:
        def bits(variable: int) -> Bool[np.ndarray, "states word"]:
            size = problem.sizes[variable]
            found = np.ones((size, WORD), bool)
            for i, (fields, _) in enumerate(rules):
                if variable in fields:
                    found[:, i] = members(fields[variable], size)
            return found

        # The last two words are for a blank: the t-objects that it may be in, and is surely in.
        self._words = {}
        for variable in sorted({v for fields, _ in rules for v in fields} - {target}):
            allowed = bits(variable)
            allowed = np.vstack([allowed, allowed.any(axis=0), allowed.all(axis=0)])
            self._words[variable] = np.packbits(allowed, 1, bitorder="little").view("<u8")[:, 0]
        inside = bits(target)[:, : len(rules)].astype(float)
        weights = (inside[1:] - inside[0]) * [weight for _, weight in rules]
        weights = np.pad(weights, ((0, 0), (0, -len(rules) % 8)))
        self._sums = weights.reshape(len(weights), -(-len(rules) // 8), 8) @ _BITS

    def add(
        self, codes: Int[np.ndarray, "variables rows"], scores: Float[np.ndarray, "states rows"]
    ) -> Bool[np.ndarray, " rows"]:
        """Add the weights, less that of the first state, and tell which rows they are known for."""
        surely, possibly = np.full((2, codes.shape[1]), 2**WORD - 1, "<u8")
        for variable, words in self._words.items():
            column = codes[variable].astype(np.intp)
            surely &= (found := words.take(column, mode="wrap"))
            possibly &= words[:-1].take(column, mode="wrap") if column.min(initial=0) < 0 else found
        for byte, sums in enumerate(self._sums.swapaxes(0, 1)):
            scores[1:] += sums.take(surely.view(np.uint8)[byte::8], axis=1)
        return surely == possibly
