"""Sum the variables out one by one, on rows, and record the arithmetic as a circuit."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from psa_jax.algebra.pairing import intersect_rows
from psa_jax.algebra.rows import as_integers, atoms, group, orthogonal_cells, states_in
from psa_jax.algebra.tobjects import Layout
from psa_jax.planning.budget import NODE_BYTES, describe_count, refusal, row_bytes
from psa_jax.planning.circuit import Circuit, Recorder
from psa_jax.planning.factors import Factor, packed_layout
from psa_jax.planning.ordering import Order
from psa_jax.planning.problem import ONE, ZERO

# Merging fewer rows than this costs more time than it saves.
_WORTH_REDUCING = 32
# A factor with this many rows, filling a quarter of its table, has no structure left to use.
_DENSE_ROWS = 1 << 16
# How many of the smallest factors of a bucket are considered as partners of the smallest.
_PARTNERS = 6


@dataclass(frozen=True)
class Network:
    """Factors ready to be multiplied and summed.

    Attributes:
        domains: For each variable to sum over, the bit set of its possible states.
        first_leaf: The leaf of state 0 of each variable that has inputs. Others weigh one.
    """

    factors: list[Factor]
    sizes: Sequence[int]
    domains: dict[int, int]
    first_leaf: dict[int, int]
    leaves: int


class Elimination:
    """One run along an order.

    Attributes:
        circuit: Its root is the sum over all states of the product of the factors.
        rows: The number of rows of the product that each variable was summed out of.
    """

    circuit: Circuit

    def __init__(self, network: Network, order: Order, memory: int) -> None:
        self.rows: list[int] = []
        self._network, self._order, self._memory = network, order, memory
        self._recorder = Recorder(network.leaves)
        self._position = {variable: i for i, variable in enumerate(order.variables)}
        self._buckets: dict[int, list[Factor]] = defaultdict(list)
        self._scalars: list[int] = []
        self._words = 1

        for factor in network.factors:
            self._file(factor)
        for step, variable in enumerate(order.variables):
            if self._scalars[-1:] == [ZERO]:
                break
            self._file(self._sum_out(variable, self._buckets.pop(step, [])))
        self.circuit = self._recorder.finish(self._recorder.product(np.array(self._scalars)))

    def _file(self, factor: Factor) -> None:
        if not len(factor):
            self._scalars.append(ZERO)
        elif not factor.columns:
            self._scalars.append(int(factor.nodes[0]))
        else:
            self._buckets[min(self._position[v] for v in factor.columns)].append(factor)

    def _sum_out(self, variable: int, factors: list[Factor]) -> Factor:
        scope = {variable}.union(*(factor.columns for factor in factors))
        places = {v: i for i, v in enumerate(sorted(scope, key=self._position.__getitem__))}
        layout = packed_layout(tuple(self._network.sizes[v] for v in places))
        self._words = layout.words
        self._guard(sum(map(len, factors)))
        factors = [factor.moved(layout, places) for factor in factors]
        product = self._multiply_all([self._weights(variable, factors, layout), *factors])
        self.rows.append(len(product))
        if not len(product):
            return product

        rest = product.without([variable])
        columns = list(rest.columns.values())
        cells, source, cell = orthogonal_cells(rest.masks, layout, columns, self._guard)
        sums = self._recorder.sum_groups(cell, rest.nodes[source])
        message = Factor(rest.columns, layout, cells, sums)
        return message.reduced() if len(message) >= _WORTH_REDUCING else message

    def _weights(self, variable: int, factors: list[Factor], layout: Layout) -> Factor:
        """The variable's own inputs, with one row for states that no factor tells apart."""
        domain = self._network.domains[variable]
        sets = [0b01]
        if layout.sizes[0] > 2 or not factors:
            fields = [factor.fields(variable) for factor in factors]
            sets = [bits for field in fields for bits in as_integers(field[group(field)[0]])]
        parts = atoms(sets, domain)
        members = [states_in(part) for part in parts]
        states = np.concatenate(members)
        first = self._network.first_leaf.get(variable)
        nodes = np.full(len(states), ONE) if first is None else states + first
        if len(parts) < len(states):
            groups = np.arange(len(parts)).repeat([len(states) for states in members])
            nodes = self._recorder.sum_groups(groups, nodes)
        return Factor({variable: 0}, layout, layout.restrictions(0, parts), nodes)

    def _multiply_all(self, factors: list[Factor]) -> Factor:
        """Small products first, so that the largest is made once."""
        tick = count()
        heap = [(len(factor), next(tick), factor) for factor in factors]
        heapq.heapify(heap)
        while len(heap) > 1:
            first = heapq.heappop(heap)[2]
            others = [heapq.heappop(heap) for _ in range(min(_PARTNERS, len(heap)))]
            if len(others) > 1:
                others.sort(key=lambda entry: self._estimate(first, entry[2]))
            product = self._multiply(first, others[0][2])
            if not len(product):
                return product
            for entry in [*others[1:], (len(product), next(tick), product)]:
                heapq.heappush(heap, entry)
        return heap[0][2]

    def _estimate(self, first: Factor, second: Factor) -> int:
        """A bound on the rows of a product."""
        return min(len(first) * len(second), self._cells(first.columns | second.columns))

    def _cells(self, variables: dict[int, int]) -> int:
        return math.prod(self._network.domains[variable].bit_count() for variable in variables)

    def _multiply(self, first: Factor, second: Factor) -> Factor:
        shared = [column for v, column in first.columns.items() if v in second.columns]
        layout = first.layout
        masks, left, right = intersect_rows(first.masks, second.masks, layout, shared, self._guard)
        columns = first.columns | second.columns
        if not len(masks):
            return Factor({}, layout, masks, left)
        if len(masks) >= _DENSE_ROWS and 4 * len(masks) >= self._cells(columns):
            self._check_dense()
        nodes = self._recorder.multiply(first.nodes[left], second.nodes[right])
        return Factor(columns, layout, masks, nodes)

    def _guard(self, rows: int) -> None:
        needed = row_bytes(rows, self._words) + NODE_BYTES * self._recorder.size
        if needed > self._memory:
            raise self._refusal(needed)

    def _check_dense(self) -> None:
        """Refuse now if tables as full as this one are bound to pass the budget later."""
        needed = NODE_BYTES * max(self._order.cells[len(self.rows) :]) // 4
        if needed > 16 * self._memory:
            raise self._refusal(needed)

    def _refusal(self, so_far: int) -> Exception:
        order = self._order
        cause = (
            f"the best plan found has width {order.width} and up to "
            f"{describe_count(max(order.cells))} rows in a step"
        )
        return refusal(cause, max(so_far, NODE_BYTES * order.cost), self._memory)
