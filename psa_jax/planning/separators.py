"""Vertex separators for a whole graph at once, as the stage at which each variable is summed out.

Greedy orders look one step ahead, and on a grid they end up half as wide again as need be.
"""

from __future__ import annotations

import random

import networkx as nx

# A part this small is left to the greedy order.
_SMALL_PART = 12


def sweep(graph: nx.Graph, noise: random.Random) -> dict[int, int]:
    """Layers at growing distance from one end of each component. Each layer is a separator."""
    stages = {}
    for component in nx.connected_components(graph):
        for stage, layer in enumerate(_layers(graph, sorted(component), noise)):
            stages.update(dict.fromkeys(layer, stage))
    return stages


def dissect(graph: nx.Graph, noise: random.Random) -> dict[int, int]:
    """Recursive bisection: a separator comes after the two halves that it leaves."""
    stages: dict[int, int] = {}
    pending = [(0, sorted(component)) for component in nx.connected_components(graph)]
    while pending:
        stage, vertices = pending.pop()
        if len(vertices) <= _SMALL_PART:
            stages.update(dict.fromkeys(vertices, -len(graph)))
            continue
        part = nx.Graph((a, b) for a in vertices for b in graph[a] if b not in stages)
        separator = _separator(part, noise)
        stages.update(dict.fromkeys(separator, stage))
        part.remove_nodes_from(separator)
        pending += [(stage - 1, sorted(half)) for half in nx.connected_components(part)]
    return stages


def _layers(graph: nx.Graph, vertices: list[int], noise: random.Random) -> list[list[int]]:
    """Breadth-first layers from a vertex that is about as far out as any."""
    layers = [vertices]
    for _ in range(3):
        layers = list(nx.bfs_layers(graph, noise.choice(layers[-1])))
    return layers


def _separator(graph: nx.Graph, noise: random.Random) -> set[int]:
    """The fewest vertices that cover the edges of a small, roughly balanced cut."""
    walk = [vertex for layer in _layers(graph, list(graph), noise) for vertex in layer]
    middle = round(len(walk) * noise.uniform(0.35, 0.65))
    halves = set(walk[:middle]), set(walk[middle:])
    near, far = nx.community.kernighan_lin_bisection(graph, halves, max_iter=3)
    cut = nx.Graph(nx.edge_boundary(graph, sorted(near), far))
    top = near & cut.nodes
    return nx.bipartite.to_vertex_cover(cut, nx.bipartite.maximum_matching(cut, top), top)
