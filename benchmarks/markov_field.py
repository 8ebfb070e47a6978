"""A model as a pyAgrum Markov random field, and its posterior for one row after another."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from psa_jax import Model
from psa_jax.learn.indicators import table_logs, truth
from psa_jax.logic.conditions import mentions
from psa_jax.planning import Problem


def as_field(model: Model) -> Any:
    """The same distribution, with one factor for each largest scope. Node i is variable i."""
    import pyagrum as gum

    problem = Problem.of(model.rule_set)
    scopes = [frozenset(mentions(condition)) for condition in problem.soft]
    scopes += [frozenset(table.variables) for table in problem.tables]
    largest = [s for s in dict.fromkeys(scopes) if not any(s < other for other in scopes)]
    homes = [next(home for home in largest if scope <= home) for scope in scopes]
    field = gum.MarkovRandomField()
    for i, size in enumerate(problem.sizes):
        field.add(gum.RangeVariable(f"v{i}", "", 0, max(size, 2) - 1))
    for home in largest:
        factor = field.addFactor([f"v{problem.index[name]}" for name in sorted(home)])
        axes = [int(name[1:]) for name in reversed(factor.names)]
        columns = [np.zeros((), int)] * len(problem.sizes)
        for i, axis in zip(axes, np.indices([problem.sizes[i] for i in axes]), strict=True):
            columns[i] = axis
        parts = [*zip(model.rule_set.rules, problem.soft, strict=True), *problem.tables]
        logs = sum(
            part[0].logit * truth(problem, part[1], columns).surely
            if isinstance(part, tuple)
            else table_logs(problem, part, columns)
            for part, own in zip(parts, homes, strict=True)
            if own == home
        )
        factor.fillWith(np.exp(logs - logs.max()).ravel().tolist())
    return field


def posteriors(model: Model, target: str, codes: np.ndarray, threads: int) -> Callable[[], Any]:
    """A call that gives P(target) in each row, on one reused engine with prepared evidence."""
    import pyagrum as gum

    field, node = as_field(model), model.variables.index(target)
    linked = {i for scope in field.factors() for i in scope}
    rows = [{i: c for i, c in enumerate(row) if c >= 0 and i in linked} for row in codes.tolist()]
    engine = gum.ShaferShenoyMRFInference(field)
    engine.setNumberOfThreads(threads)
    engine.addTarget(node)

    def answer() -> np.ndarray:
        found = np.empty(len(rows))
        for i, evidence in enumerate(rows):
            engine.setEvidence(evidence)
            found[i] = engine.posterior(node).tolist()[1]
        return found

    answer.field = field  # The engine holds only a pointer to it.
    return answer
