"""Which weights are fitted: frozen and tied rules, as a map from parameters to weights."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from jaxtyping import Float, Int

from psa_jax.errors import ModelError
from psa_jax.logic import RuleSet
from psa_jax.logic.messages import shorten, show

# A rule's name, or its position among all the rules.
Key = str | int
Vector = Float[np.ndarray, " parameters"]


class Parameters(NamedTuple):
    """A soft rule's weight is `parameters[slot]`, or stays as `written` where `slot` is -1."""

    slot: Int[np.ndarray, " soft_rules"]
    written: Float[np.ndarray, " soft_rules"]

    @classmethod
    def of(cls, rule_set: RuleSet, frozen: Any, only: Any, tied: Any) -> Parameters:
        """The parameters that the arguments of `calibrate` leave."""
        soft = [rule for rule in rule_set.rules if rule.is_soft]
        fitted = np.full(len(soft), only is None)
        if only is not None:
            fitted[weight_positions(rule_set, only)] = True
        # A hard rule is frozen already, so to name it is no mistake.
        keys = [
            key for key in _listed(frozen) if rule_set.rules[rule_set.positions(key)[0]].is_soft
        ]
        fitted[weight_positions(rule_set, keys)] = False

        ties = nx.empty_graph(len(soft))
        shared = np.flatnonzero(np.diff(rule_set.ties) == 0).tolist()
        ties.add_edges_from((i, i + 1) for i in shared)
        for group in _listed(tied):
            if isinstance(group, str) or not isinstance(group, Iterable):
                raise ModelError(
                    f'tied must be groups of rules, such as [["a", "b"]], not {show(tied)}.'
                )
            nx.add_path(ties, weight_positions(rule_set, group))
        slot, count = np.full(len(soft), -1), 0
        for members in map(sorted, nx.connected_components(ties)):
            if fitted[members].all():
                slot[members], count = count, count + 1
            elif fitted[members].any():
                rule = soft[members[fitted[members].argmin()]]
                raise ModelError(
                    f"The rule '{shorten(str(rule))}' is frozen, but tied to one that is fitted."
                )
        return cls(slot, np.array([rule.logit for rule in soft], np.float64))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.slot.max(initial=-1)) + 1

    @property
    def fixed(self) -> Float[np.ndarray, " soft_rules"]:
        """The weights of the frozen rules, and zero for the others."""
        return np.where(self.slot < 0, self.written, 0)

    def mean(self, values: Float[np.ndarray, " soft_rules"]) -> Vector:
        """For each parameter, the mean of its rules' values. Equal values stay exactly that."""
        slot, values = self.slot[self.slot >= 0], values[self.slot >= 0]
        first = values[np.unique(slot, return_index=True)[1]]
        return first + np.bincount(slot, values - first[slot]) / np.bincount(slot)

    def by_rule(self, values: np.ndarray, frozen: Any) -> np.ndarray:
        """For each soft rule, its parameter's value, or `frozen` if it has none."""
        padded = np.concatenate([values, np.zeros(1, values.dtype)])
        return np.where(self.slot < 0, frozen, padded[self.slot])


def weight_positions(rule_set: RuleSet, keys: Any) -> list[int]:
    """Where the rules of one key, or of several, stand among the soft rules."""
    return [i for key in _listed(keys) for i in rule_set.weight_positions(key)]


def _listed(keys: Any) -> list[Any]:
    if keys is None:
        return []
    return list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
