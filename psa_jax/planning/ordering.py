"""Elimination orders. Each one is a tree decomposition, built from its leaves.

Summing a variable out leaves a factor over its neighbours, which are the vertex separator between
what has been summed out behind it and the rest of the graph.
"""

from __future__ import annotations

import heapq
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import networkx as nx

# Past this many neighbours no order is better than another, and comparing them takes long.
_HOPELESS_DEGREE = 150


@dataclass(frozen=True)
class Order:
    """Variables in the order of elimination.

    Attributes:
        separators: The neighbours of each variable when its turn comes. Missing for the last
            variables of a hopeless order, which count as one clique.
        cells: For each variable, the size of a full table over it and its separator.
        effort: About how many set operations the search took.
    """

    variables: list[int]
    separators: list[tuple[int, ...]]
    cells: list[int]
    effort: int

    @property
    def cost(self) -> int:
        """The rows of all steps, were there no wildcards and no zeros."""
        return sum(self.cells)

    @property
    def width(self) -> int:
        """The size of the largest separator."""
        return max([0, len(self.variables) - len(self.separators) - 1, *map(len, self.separators)])


def candidate_orders(graph: nx.Graph, sizes: Sequence[int]) -> Iterator[Order]:
    """Endless greedy orders: least fill-in, smallest table, and then both with seeded noise."""
    for seed in count():
        yield _greedy(
            graph, sizes, by_fill=seed % 4 != 1, noise=random.Random(seed), spread=seed // 2
        )


def _greedy(
    graph: nx.Graph, sizes: Sequence[int], by_fill: bool, noise: random.Random, spread: int
) -> Order:
    # networkx's own heuristics ignore domain sizes and take quadratic time.
    near = {variable: set(neighbours) for variable, neighbours in graph.adjacency()}
    bits = {variable: math.log2(sizes[variable]) for variable in near}
    # Both are kept up to date edge by edge, so that a hub is never counted again.
    volume = {v: bits[v] + sum(bits[u] for u in near[v]) for v in near}
    closed = {v: sum(len(near[v] & near[u]) for u in near[v]) // 2 for v in near}
    jitter = {v: 1 + min(spread, 8) / 16 * noise.random() for v in near}

    def score(v: int) -> tuple[float, float, int]:
        fill = len(near[v]) * (len(near[v]) - 1) // 2 - closed[v]
        first, second = (fill, volume[v]) if by_fill else (volume[v], fill)
        return round(first * jitter[v], 6), round(second * jitter[v], 6), v

    scores = {v: score(v) for v in near}
    heap = sorted(scores.values())
    variables, separators, cells = [], [], []
    effort = sum(4 + len(others) ** 2 // 32 for others in near.values())
    while heap:
        best = heapq.heappop(heap)
        variable = best[2]
        if scores.get(variable) is not best:
            continue
        if len(near[variable]) > _HOPELESS_DEGREE:
            break
        separator = near.pop(variable)
        del scores[variable]
        changed = set(separator)
        for a in separator:
            closed[a] -= len(near[a] & separator)
            volume[a] -= bits[variable]
            near[a].remove(variable)
        for a in separator:
            for b in separator - near[a] - {a}:
                common = near[a] & near[b]
                for c in common:
                    closed[c] += 1
                for end, other in ((a, b), (b, a)):
                    closed[end] += len(common)
                    volume[end] += bits[other]
                    near[end].add(other)
                changed |= common
                effort += 1 + len(common) // 8
        for v in changed:
            scores[v] = score(v)
            heapq.heappush(heap, scores[v])
        effort += len(changed)
        variables.append(variable)
        separators.append(tuple(sorted(separator)))
        cells.append(sizes[variable] * math.prod(sizes[v] for v in separator))

    rest = sorted(near, key=scores.__getitem__)
    cells += [math.prod(sizes[v] for v in rest)] * len(rest)
    return Order(variables + rest, separators, cells, effort)
