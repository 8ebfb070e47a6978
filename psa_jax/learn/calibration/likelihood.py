"""A model and a table, made ready: the rows that count, and the ones that were left out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from psa_jax.errors import EvidenceError, ImpossibleEvidenceError
from psa_jax.learn.calibration.breaches import by_row, constraint_texts, explain, plain_breaches
from psa_jax.learn.calibration.grouping import Chunk, groups, whole_model
from psa_jax.learn.calibration.objective import Objective
from psa_jax.learn.calibration.observations import read_table, read_targets
from psa_jax.learn.calibration.parameters import Parameters
from psa_jax.learn.calibration.terms import Planned, moments
from psa_jax.logic.messages import show
from psa_jax.model import Model

_NAMED_ROWS = 5


@contextmanager
def full_precision() -> Iterator[None]:
    """float64 and JAX's usual promotion, for this thread and this block alone."""
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


class Likelihood:
    """The likelihood of a table. Make and use it under `full_precision`.

    Attributes:
        groups: The distinct rows that count, by the way their likelihood is computed.
        rows: How many of the table's rows count.
        empty_rows: How many add nothing, for lack of weight or of anything to predict.
        broken_rows: What each impossible row breaks.
        resolution: A gradient of the mean loss that is far below the pull of any one row.
    """

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        table: Any,
        targets: Any,
        sample_weight: Any,
        offset: Any,
    ) -> None:
        planner, texts = model._structure.planner, constraint_texts(model.rule_set)
        problem, names = planner.problem, model.variables
        targets = read_targets(problem, targets, offset is not None)
        read, self.ignored_columns = read_table(problem, table, sample_weight, offset)
        observed = read.codes >= 0
        self.targets = tuple(names[i] for i in targets)
        self.hidden = tuple(names[i] for i in np.flatnonzero(~observed.any(axis=0)))
        for name in self.targets:
            if name in self.hidden and len(observed):
                raise EvidenceError(f"The target {show(name)} has no column, or only blanks.")

        counts = (read.weight > 0) & observed[:, targets or slice(None)].any(axis=1)
        broken = by_row(texts, plain_breaches(problem, read.codes))
        counts[list(broken)] = False
        positions = np.flatnonzero(counts)
        self.groups: list[Chunk] = []
        if len(positions):
            rows, place = read.take(positions).merged()
            impossible = np.zeros(len(rows.codes), bool)
            for members, group in groups(planner, parameters, rows, targets):
                if problem.hard or problem.tables or np.isinf(rows.offset).any():
                    impossible[members] = _impossible(group, parameters.size)
                if len(kept := np.flatnonzero(~impossible[members])):
                    self.groups.append(group.take(kept, group.weight[kept]))
            reasons = explain(problem, planner.budget, texts, rows.take(impossible), targets)
            reason = dict(zip(np.flatnonzero(impossible).tolist(), reasons, strict=True))
            for i in np.flatnonzero(impossible[place]):
                broken[int(positions[i])], counts[positions[i]] = reason[place[i]], False

        self.broken_rows = dict(sorted(broken.items()))
        self.rows = int(counts.sum())
        self.empty_rows = len(counts) - self.rows - len(broken)
        if broken and not self.rows:
            raise ImpossibleEvidenceError(f"No row is left. {describe_broken(self.broken_rows)}")
        if not self.rows:
            cause = "each is blank or has no weight" if len(counts) else "the table is empty"
            raise EvidenceError(f"There is no row to learn from: {cause}.")
        weight = float(read.weight[counts].sum())
        chunks = [_on_device(piece) for group in self.groups for piece in group.pieces()]
        shared = None if targets else whole_model(planner, parameters)
        self.objective = Objective(chunks, shared, weight)
        self.resolution = float(np.clip(1e-4 / max(self.rows, weight), 1e-12, 1e-9))


def describe_broken(broken_rows: dict[int, tuple[str, ...]]) -> str:
    """The count of the impossible rows, and the first few with what they break."""
    count = len(broken_rows)
    first = list(broken_rows.items())[:_NAMED_ROWS]
    lines = [f"row {row} breaks {'; '.join(reasons)}" for row, reasons in first]
    more = [f"and {count - _NAMED_ROWS:,} more"] if count > _NAMED_ROWS else []
    start = "1 row breaks" if count == 1 else f"{count:,} rows break"
    verb = "is" if count == 1 else "are"
    return "\n  ".join([f"{start} a hard rule and {verb} left out:", *lines, *more])


def _impossible(group: Chunk, parameters: int) -> np.ndarray:
    if not isinstance(group.part, Planned):
        return np.zeros(len(group.weight), bool)
    logs = [moments(piece.part, np.zeros(parameters))[0] for piece in group.pieces()]
    return np.concatenate(logs)[: len(group.weight)] == -np.inf


def _on_device(chunk: Chunk) -> Chunk:
    total, part = jax.device_put((chunk.total, chunk.part))
    return Chunk(total, part, chunk.weight)
