"""Rows sorted into groups by the way their likelihood is computed, and cut into chunks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from psa_jax.engine.devices import device_count
from psa_jax.engine.program import Program
from psa_jax.engine.tuning import chunk_for, power_of_two_above
from psa_jax.errors import IntractableError
from psa_jax.learn.calibration.covering import cover
from psa_jax.learn.calibration.observations import Observations
from psa_jax.learn.calibration.parameters import Parameters
from psa_jax.learn.calibration.terms import Circuit, Complete, Listed, Planned, Term
from psa_jax.learn.indicators import Columns, table_logs, truth
from psa_jax.model.planner import Planner, Variant
from psa_jax.planning import Problem
from psa_jax.planning.graph import scopes

# The joint states of the targets are listed up to this many. Past it, a plan sums over them.
_MOST_LISTED = 32
_CHUNK_COUNTS = 1 << 18


class Chunk(NamedTuple):
    """Rows whose loss is log Z of `total` minus log Z of `part`.

    `total` is None in the joint likelihood, where all rows share it. `part` is None if it is zero.
    """

    total: Term | None
    part: Term | None
    weight: Float[np.ndarray, " rows"]

    def take(self, rows: Int[np.ndarray, " some"], weight: Float[np.ndarray, " some"]) -> Chunk:
        """Some of the rows, with other weights."""
        return Chunk(_taken(self.total, rows), _taken(self.part, rows), weight)


class Grouper:
    """Groups the rows of one table, block after block, on the same plans and in the same sizes."""

    def __init__(
        self, planner: Planner, parameters: Parameters, targets: list[int], batch_size: int
    ) -> None:
        """A mini-batch is drawn from one piece, so pieces are several times `batch_size`."""
        self._least = power_of_two_above(8 * batch_size)
        self.planner, self.parameters, self.targets = planner, parameters, targets
        self._circuits: dict[Program, Circuit] = {}
        self._sizes: dict[Any, int] = {}

    @cached_property
    def whole_model(self) -> Planned:
        """The term of log Z with nothing observed."""
        try:
            program = self.planner.program(Variant())
        except IntractableError as error:
            raise IntractableError(
                "The joint likelihood needs Z of the whole model, so name targets= instead: "
                f"{error}"
            ) from None
        nothing = np.full((1, len(self.planner.problem.variables)), -1, np.int32)
        return Planned(self._circuit(program), nothing, np.zeros(1))

    def groups(self, rows: Observations) -> Iterator[tuple[Int[np.ndarray, " some"], Chunk]]:
        """Chunks of any length, each with the positions of its rows. None breaks a rule plainly."""
        problem, parameters, targets = self.planner.problem, self.parameters, self.targets
        # A variable that nothing mentions is a constant factor of both sums, observed or not.
        names = {name for scope in scopes(problem) for name in scope}
        needed = [i for name, i in problem.index.items() if name in names or not targets] + targets
        simple = (rows.codes[:, needed] >= 0).all(axis=1)
        simple &= math.prod(problem.sizes[i] for i in targets) <= _MOST_LISTED
        simple &= np.isfinite(rows.offset)

        if simple.any():
            some = rows if simple.all() else rows.take(simple)
            if targets:
                chunk = Chunk(_listed(problem, parameters, some, targets), None, some.weight)
            else:
                counts, logs = _tally(problem, parameters, some.codes.T, (len(some.codes),))
                chunk = Chunk(None, Complete(counts, logs), some.weight)
            yield np.flatnonzero(simple), chunk
        if simple.all():
            return
        others, (codes, weight, offset) = np.flatnonzero(~simple), rows.take(~simple)
        if not targets:
            yield others, Chunk(None, Planned(self.whole_model.circuit, codes, offset), weight)
            return
        inputs = codes.copy()
        inputs[:, targets] = -1
        for members, program in cover(self.planner, inputs, targets, list(self._circuits)):
            circuit = self._circuit(program)
            total, part = (Planned(circuit, c[members], offset[members]) for c in (inputs, codes))
            yield others[members], Chunk(total, part, weight[members])

    def pieces(self, group: Chunk, rows: Int[np.ndarray, " some"]) -> Iterator[Chunk]:
        """Some rows in pieces of a few sizes. The last is padded with rows of no weight."""
        devices, term = device_count(), group.total if group.part is None else group.part
        count = -(-len(rows) // devices)
        if isinstance(term, Planned):
            kind: Any = id(term.circuit)
            most = chunk_for(4 * (len(term.circuit.tapes.state) + 2 * len(term.circuit.slot)) + 1)
            size = min(most, 32 if count <= 512 else 256 if count <= 8 * most else most)
        else:
            assert term is not None
            # Each piece adds a whole matrix to the Hessian, so it may as well be that large.
            kind, budget = type(term), max(_CHUNK_COUNTS, term.counts.shape[-1] ** 2)
            size = power_of_two_above(budget // max(16, term.counts[0].size))
            size = min(size, max(256, power_of_two_above(count)))
        size = max(size, min(self._least, power_of_two_above(count)))
        # A short last block keeps the size of the others, and so compiles nothing.
        size = self._sizes[kind] = max(size * devices, self._sizes.get(kind, 0))
        for start in range(0, len(rows), size):
            places = np.arange(start, start + size)
            inside = rows.take(places, mode="clip")
            yield group.take(inside, np.where(places < len(rows), group.weight[inside], 0))

    def _circuit(self, program: Program) -> Circuit:
        if program not in self._circuits:
            slot, size = self.parameters.slot, self.parameters.size
            target = np.int32(self.targets[0] if self.targets else -1)
            arrays = np.where(slot < 0, size, slot).astype(np.int32), self.parameters.fixed, target
            self._circuits[program] = Circuit(program.tapes(gradient=True), *jax.device_put(arrays))
        return self._circuits[program]


def _listed(
    problem: Problem, parameters: Parameters, rows: Observations, targets: list[int]
) -> Listed:
    sizes = [problem.sizes[i] for i in targets]
    columns = list(np.ascontiguousarray(rows.codes.T)[:, :, None])
    for i, steps in zip(targets, np.indices(sizes).reshape(len(sizes), 1, -1), strict=True):
        columns[i] = (columns[i] + steps) % problem.sizes[i]  # the observed state comes first
    counts, logs = _tally(problem, parameters, columns, (len(rows.codes), math.prod(sizes)))
    logs = logs + rows.offset[:, None] * columns[targets[0]]
    return Listed(counts[:, 1:] - counts[:, :1], logs[:, 1:] - logs[:, :1])


def _tally(
    problem: Problem, parameters: Parameters, columns: Columns, shape: tuple[int, ...]
) -> tuple[Int[np.ndarray, "*shape parameters"], Float[np.ndarray, "*shape"]]:
    """For whole states: how many rules of each parameter hold, and the rest of the log-weight."""
    most = np.bincount(parameters.slot[parameters.slot >= 0]).max(initial=0)
    counts = np.zeros((parameters.size, *shape), np.int8 if most < 128 else np.int32)
    logs = np.zeros(shape)
    for condition, slot, weight in zip(problem.soft, *parameters, strict=True):
        holds = truth(problem, condition, columns).surely
        if slot >= 0:
            counts[slot] += holds
        else:
            logs += weight * holds
    for condition in problem.hard:
        logs += np.where(truth(problem, condition, columns).possibly, 0, -np.inf)
    for table in problem.tables:
        logs += table_logs(problem, table, columns)
    return np.ascontiguousarray(np.moveaxis(counts, 0, -1)), logs


def _taken(term: Term | None, rows: Int[np.ndarray, " some"]) -> Term | None:
    if isinstance(term, Planned):
        return Planned(term.circuit, np.asarray(term.codes)[rows], np.asarray(term.offset)[rows])
    return jax.tree.map(lambda array: np.asarray(array)[rows], term)
