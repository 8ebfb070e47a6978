"""The probability of each class, for rows of encoded inputs."""

from __future__ import annotations

from contextlib import suppress
from functools import reduce

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import log_softmax

from psa_jax.errors import IntractableError
from psa_jax.learn.indicators import table_logs, truth
from psa_jax.logic import RuleSet, var
from psa_jax.logic.conditions import All, Condition, Member, Negation, Some, mentions
from psa_jax.model import Model
from psa_jax.planning import Problem

Codes = Int[np.ndarray, "variables rows"]

_BLOCK = 1 << 14
_FEW, _MANY = 32, 1024
# Below this, the difference of two float32 logarithms gives a probability to within 2e-6.
_PRECISE_LOG = 128


def class_log_probabilities(
    model: Model, target: str, codes: Codes
) -> Float[np.ndarray, "states rows"]:
    """log P(target | row), which is NaN for a row that the model rules out.

    Where the observed cells decide every rule about the target, its Markov blanket is empty and
    the answer is a sum of weights. Only the other rows go through the model's plan.
    """
    rule_set = model.rule_set
    problem = Problem.of(rule_set)
    blocks = [
        _decided_scores(rule_set, problem, target, codes[:, start : start + _BLOCK])
        for start in range(0, max(codes.shape[1], 1), _BLOCK)
    ]
    scores, decided = (np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True))
    if not decided.all():
        rows = np.ascontiguousarray(codes[:, ~decided].T)
        scores[:, ~decided] = _summed_out(model, target, rows)
    with np.errstate(invalid="ignore", divide="ignore"):
        return log_softmax(scores, axis=0)


def with_each_class(problem: Problem, target: str, codes: Codes) -> list[np.ndarray]:
    """Columns that broadcast to `[states, rows]`: the target takes each of its states in turn."""
    columns = list(codes.astype(np.intp)[:, None])
    columns[problem.index[target]] = np.arange(problem.sizes[problem.index[target]])[:, None]
    return columns


def _decided_scores(
    rule_set: RuleSet, problem: Problem, target: str, codes: Codes
) -> tuple[Float[np.ndarray, "states rows"], Bool[np.ndarray, " rows"]]:
    """The log-weight of each class, and the rows for which that is the whole story."""
    columns = with_each_class(problem, target, codes)
    scores = np.zeros((problem.sizes[problem.index[target]], codes.shape[1]))
    decided = np.ones(scores.shape, bool)
    complete = np.count_nonzero(codes < 0) == codes.shape[1]  # Only the target is blank.
    for rule, condition in zip(rule_set.rules, rule_set.conditions, strict=True):
        if not rule.is_soft or target in mentions(condition):
            if complete:
                surely = _holds(problem, condition, columns)
            else:
                surely, possibly = truth(problem, condition, columns)
                decided &= surely == possibly
            if rule.is_soft:
                scores += rule.logit * surely
            else:
                scores += np.where(surely == (rule.logit > 0), 0, -np.inf)
    for table in rule_set.tables:
        if target in table.variables or not table.values.all():
            scores += table_logs(problem, table, columns)
            for name in table.variables:
                decided &= columns[problem.index[name]] >= 0
    return scores, np.logical_and.reduce(decided)


def _holds(problem: Problem, condition: Condition, columns: list[np.ndarray]) -> np.ndarray:
    """A condition's truth in rows without blanks, which needs no bounds and no counting."""
    match condition:
        case Member(variable, states):
            i = problem.index[variable]
            inside = np.array([states >> state & 1 for state in range(problem.sizes[i])], bool)
            return inside.take(columns[i], mode="clip")
        case Negation(operand):
            return ~_holds(problem, operand, columns)
        case All(operands) | Some(operands) if operands:
            join = np.logical_and if isinstance(condition, All) else np.logical_or
            return reduce(join, (_holds(problem, operand, columns) for operand in operands))
    return truth(problem, condition, columns).surely


def _summed_out(model: Model, target: str, rows: Int[np.ndarray, "rows variables"]) -> np.ndarray:
    # Batches are filled up to one of two sizes, so other blanks never compile anything new.
    count = len(rows)
    filled = rows[np.arange(_FEW if count <= _FEW else count + -count % _MANY) % count]
    place, states = model.variables.index(target), model.states(target)
    totals = np.empty((len(states), count))
    with suppress(IntractableError):
        for state, total in enumerate(totals):
            filled[:, place] = state
            total[:] = np.asarray(model.log_partition(filled))[:count]
        if (np.abs(totals[np.isfinite(totals)]) < _PRECISE_LOG).all():
            return totals
    # Twice the work, but the engine takes each ratio itself, and needs only the Markov blanket.
    filled[:, place] = -1
    tests = (var(target) == state for state in states)
    return np.array([np.asarray(model.log_probability(test, filled))[:count] for test in tests])
