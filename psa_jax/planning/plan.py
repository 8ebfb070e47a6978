"""From a problem to its plan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import networkx as nx
import numpy as np
from jaxtyping import Float

from psa_jax.planning.budget import NODE_BYTES, describe_bytes
from psa_jax.planning.circuit import Circuit
from psa_jax.planning.elimination import Elimination, Network
from psa_jax.planning.encoding import Encoding
from psa_jax.planning.factors import tabulate
from psa_jax.planning.graph import chain_ranks, interaction_graph, markov_blanket
from psa_jax.planning.ordering import Order, candidate_orders
from psa_jax.planning.problem import FIRST_INPUT, ZERO, Problem
from psa_jax.planning.propagation import Contradiction, conditioned, possible_states

# The search for an order makes about one set operation for this many rows that it might save.
_ROWS_PER_EFFORT = 16
_MOST_ORDERS = 64
# Chains are laid out in other ways when the first needs more rows a variable than this.
_CHEAP_ROWS = 256


@dataclass(frozen=True, eq=False)
class Plan:
    """How a model is evaluated, whatever its weights and evidence.

    Attributes:
        width: The number of variables in the largest vertex separator.
        rows: The t-object rows of all steps together.
        largest_step: The rows of the largest step.
        components: The number of independent parts.
    """

    width: int
    rows: int
    largest_step: int
    components: int
    problem: Problem = field(repr=False)
    circuit: Circuit = field(repr=False)
    constants: Float[np.ndarray, " constants"] = field(repr=False)
    _order: Order = field(repr=False)

    @property
    def operations(self) -> int:
        """The sums and products that one row of evidence takes for log Z."""
        return len(self.circuit) - self.circuit.leaves

    @property
    def memory(self) -> int:
        """An estimate of the peak memory, in bytes, of planning and then running one row."""
        return NODE_BYTES * len(self.circuit)

    def tree(self) -> nx.DiGraph:
        """The tree decomposition: one node a variable, with an edge to its parent.

        A node's `separator` holds the variables that cut it and all below it from the rest.
        Variables that the plan added are numbers, and the model's own are names.
        """
        names: dict[int, str | int] = dict(enumerate(self.problem.index))
        order = self._order.variables
        position = {variable: i for i, variable in enumerate(order)}
        tree = nx.DiGraph()
        for i, variable in enumerate(order):
            known = self._order.separators
            separator = (
                sorted(known[i], key=position.__getitem__) if i < len(known) else order[i + 1 :]
            )
            labels = tuple(names.get(v, v) for v in separator)
            tree.add_node(names.get(variable, variable), separator=labels)
            if labels:
                tree.add_edge(names.get(variable, variable), labels[0])
        return tree

    def __repr__(self) -> str:
        lines = {
            "variables": f"{len(self.problem.variables):,}",
            "components": f"{self.components:,}",
            "width": f"{self.width:,}",
            "rows": f"{self.rows:,} (largest step {self.largest_step:,})",
            "operations": f"{self.operations:,} a row of evidence",
            "memory": f"about {describe_bytes(self.memory)}",
        }
        return "\n".join(["Plan", *(f"  {name:<11} {text}" for name, text in lines.items())])


def make_plan(problem: Problem, memory: int) -> Plan:
    """Plan a problem within a budget of bytes, or raise `IntractableError`."""
    options = []
    for rank in chain_ranks(problem):
        encoding = Encoding(problem, rank, memory)
        network = _network(problem, encoding)
        graph = interaction_graph(network.domains, (factor.columns for factor in network.factors))
        sizes = [network.domains.get(v, 1).bit_count() for v in range(len(network.sizes))]
        order = _best_order(graph, sizes, memory)
        options.append((order, network, graph))
        if not encoding.chained or order.cost <= _CHEAP_ROWS * len(graph) or order.width <= 2:
            break
    order, network, graph = min(options, key=lambda option: option[0].cost)
    run = Elimination(network, order, memory)
    return Plan(
        width=order.width,
        rows=sum(run.rows),
        largest_step=max(run.rows, default=0),
        components=nx.number_connected_components(graph),
        problem=problem,
        circuit=run.circuit,
        constants=encoding.constants,
        _order=order,
    )


def _best_order(graph: nx.Graph, sizes: Sequence[int], memory: int) -> Order:
    orders = candidate_orders(graph, sizes)
    best = next(orders)
    effort = best.effort
    for _ in range(_MOST_ORDERS):
        if _ROWS_PER_EFFORT * (effort + best.effort) > min(best.cost, memory // NODE_BYTES):
            break
        order = next(orders)
        effort += order.effort
        best = min(best, order, key=lambda order: order.cost)
    return best


def _network(problem: Problem, encoding: Encoding) -> Network:
    """The factors, with forced values, given variables and the focus taken into account."""
    sizes = list(encoding.sizes)
    leaves = FIRST_INPUT + problem.inputs + len(encoding.constants)
    states = possible_states(encoding.factors, sizes, problem.fixed)
    if isinstance(states, Contradiction):
        return Network([tabulate([], np.array(ZERO))], sizes, {}, {}, leaves)
    factors = [conditioned(factor, states, sizes) for factor in encoding.factors]
    domains = dict(enumerate(states))
    first_leaf = {v: FIRST_INPUT + start for v, start in enumerate(problem.starts[:-1])}

    if problem.focus is not None:
        blanket = markov_blanket((f.columns for f in factors), problem.focus, problem.given)
        blanket -= problem.given
        # A factor with zeros stays even outside the blanket: it can make the evidence impossible.
        factors = [f for f in factors if f.origin is not None or not blanket.isdisjoint(f.columns)]

    for i, factor in enumerate(factors):
        for variable in sorted(factor.columns.keys() & problem.given):
            copy = len(sizes)
            sizes.append(sizes[variable])
            domains[copy], first_leaf[copy] = domains[variable], first_leaf[variable]
            columns = {copy if v == variable else v: c for v, c in factors[i].columns.items()}
            factors[i] = replace(factor, columns=columns)
    return Network(factors, sizes, domains, first_leaf, leaves)
