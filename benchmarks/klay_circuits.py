"""The families as KLay circuits: a minimised SDD, or for addition a hand-made carry circuit."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import klay
import networkx as nx
from pysdd.sdd import SddManager, Vtree

from benchmarks.families import Addition, Clauses, Exactly, Family, Sudoku

# KLay's gradients are NaN at -inf, and this is as good as zero in float32.
_NEVER = -1000.0


def log_probability(family: Family) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """The function from one row of logits, and of the sum's digits, to log P(the rules hold)."""
    circuit = klay.Circuit()
    if isinstance(family, Addition):
        circuit.set_root(_addition(circuit, family.digits))
    elif isinstance(family, Sudoku):
        # A cell's values are one-hot, so negative literals weigh one and KLay can drop them.
        clauses = _sudoku_clauses(family)
        circuit.add_sdd(_sdd(clauses), true_lits=[-v for v in range(1, clauses.variables + 1)])
    else:
        circuit.add_sdd(_sdd(family))
    circuit.remove_unused_nodes()
    evaluate = circuit.to_jax_function("log")

    def function(logits: jax.Array, total: jax.Array) -> jax.Array:
        if isinstance(family, Clauses | Exactly):
            return evaluate(jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits))[0]
        classes = 10 if isinstance(family, Addition) else family.box**2
        logs = jax.nn.log_softmax(logits.reshape(-1, classes)).ravel()
        if isinstance(family, Addition):
            logs = jnp.append(logs, jnp.where(total[:, None] == jnp.arange(10), 0, _NEVER))
        return evaluate(logs, jnp.zeros_like(logs))[0]

    return function


def _sdd(family: Clauses | Exactly) -> Any:
    root = _count(family) if isinstance(family, Exactly) else _conjoin(family)
    root.ref()
    root.manager.minimize_limited()
    return root


def _count(family: Exactly) -> Any:
    manager = SddManager(var_count=family.variables, auto_gc_and_minimize=True)
    counts = [manager.true(), *[manager.false()] * family.k]
    for variable in range(1, family.variables + 1):
        x, fewer = manager.literal(variable), [manager.false(), *counts]
        counts = [(a & ~x) | (b & x) for a, b in zip(counts, fewer, strict=False)]
    return counts[-1]


def _conjoin(family: Clauses) -> Any:
    """On a tree, the vtree follows the tree: PySDD's own search takes minutes and finds worse."""
    graph = nx.empty_graph(range(1, family.variables + 1))
    for clause in family.clauses:
        graph.add_edges_from(itertools.combinations(map(abs, clause), 2))
    clauses = family.clauses
    if nx.is_tree(graph):
        order = list(nx.dfs_preorder_nodes(graph))
        clauses = sorted(clauses, key=lambda clause: -min(order.index(abs(v)) for v in clause))
        manager = SddManager.from_vtree(Vtree(family.variables, order, "balanced"))
    else:
        manager = SddManager(var_count=family.variables, auto_gc_and_minimize=True)
    root = manager.true()
    for clause in clauses:
        root &= functools.reduce(operator.or_, map(manager.literal, clause))
    return root


def _sudoku_clauses(sudoku: Sudoku) -> Clauses:
    side = sudoku.box**2
    cells = [range(1 + cell * side, 1 + (cell + 1) * side) for cell in range(side**2)]
    clauses = [list(cell) for cell in cells]
    clauses += [[-a, -b] for cell in cells for a, b in itertools.combinations(cell, 2)]
    clauses += [
        [-a, -b] for i, j in sudoku.rivals() for a, b in zip(cells[i], cells[j], strict=True)
    ]
    return Clauses(side**3, sorted(clauses, key=lambda clause: max(map(abs, clause))))


def _addition(circuit: Any, digits: int) -> Any:
    """A 2 x 2 matrix from carry to carry for each place, multiplied as a tree to keep it shallow.

    The inputs are the digits of a, of b and of the sum, each from the lowest place up.
    """

    def digit(number: int, place: int, value: int) -> Any:
        return circuit.literal_node(1 + 10 * (number * digits + place) + value)

    def dot(pairs: Any) -> Any:
        return circuit.or_node([circuit.and_node(list(pair)) for pair in pairs])

    def carry_matrix(place: int) -> list[list[Any]]:
        both = [
            dot((digit(0, place, a), digit(1, place, t - a)) for a in range(10) if 0 <= t - a <= 9)
            for t in range(19)
        ]
        return [
            [
                dot(
                    (both[t], digit(2, place, (t + c) % 10))
                    for t in range(19)
                    if (t + c) // 10 == out
                )
                for out in (0, 1)
            ]
            for c in (0, 1)
        ]

    def product(first: int, stop: int) -> list[list[Any]]:
        if stop - first == 1:
            return carry_matrix(first)
        left, right = product(first, (first + stop) // 2), product((first + stop) // 2, stop)
        return [[dot((left[i][k], right[k][j]) for k in (0, 1)) for j in (0, 1)] for i in (0, 1)]

    return dot((product(0, digits)[0][out], digit(3, 0, out)) for out in (0, 1))
