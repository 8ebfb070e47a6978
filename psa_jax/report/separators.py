"""The few vertex separators of a plan that say most about the shape of a model."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import networkx as nx

_MOST_SEPARATORS, _MOST_CANDIDATES = 3, 64


class Separator(NamedTuple):
    """Variables that split a part of the graph, and the parts that they leave, largest first.

    The variables of the earlier separators, and the target, count as removed already.
    """

    variables: tuple[str, ...]
    parts: list[list[str]]


class Connections:
    """Which variables reach one another through rules and tables."""

    def __init__(self, scopes: Sequence[Sequence[str]]) -> None:
        # A node for each scope, in place of a clique, keeps a wide rule small.
        self._graph = nx.Graph((i, name) for i, scope in enumerate(scopes) for name in scope)
        self._scopes = range(len(scopes))

    def parts(self, names: Sequence[str]) -> list[list[str]]:
        """The components that some variables form when all others are removed, largest first."""
        place = {name: i for i, name in enumerate(names)}
        components = nx.connected_components(self._graph.subgraph([*names, *self._scopes]))
        parts = [sorted(part & place.keys(), key=place.__getitem__) for part in components]
        return sorted(filter(None, parts), key=lambda part: (-len(part), place[part[0]]))


def choose_separators(
    tree: nx.DiGraph, connections: Connections, names: Sequence[str]
) -> list[Separator]:
    """Split the largest part again and again, each time as cheaply and evenly as the plan can."""
    chosen: list[Separator] = []
    waiting = connections.parts(names)
    while waiting and len(chosen) < _MOST_SEPARATORS:
        part = waiting.pop(0)
        options = []
        for variables in _candidates(tree, set(part)):
            parts = connections.parts([name for name in part if name not in variables])
            if len(parts) > 1:
                options.append(Separator(variables, parts))
        if options:
            # The paper's cost of summing over m variables is 2^(m + K), K being the largest part.
            best = min(
                options, key=lambda s: (len(s.variables) + len(s.parts[0]), len(s.variables))
            )
            chosen.append(best)
            waiting = sorted([*waiting, *best.parts], key=len, reverse=True)
    return chosen


def _candidates(tree: nx.DiGraph, part: Collection[str]) -> list[tuple[str, ...]]:
    """The tree's separators within a part, those with about half of it below them first."""
    if len(part) < 3:
        return []
    below: dict[str | int, int] = {}
    for node in nx.topological_sort(tree):
        below[node] = (node in part) + sum(below[child] for child in tree.predecessors(node))
    nodes = sorted(tree, key=lambda node: abs(2 * below[node] - len(part)))
    within = (tuple(v for v in tree.nodes[node]["separator"] if v in part) for node in nodes)
    return list(dict.fromkeys(filter(None, within)))[:_MOST_CANDIDATES]
