"""The rules against a table: those that no row fires, and the rows that break hard ones."""

from __future__ import annotations

import numpy as np
from jaxtyping import Int

from psa_jax.learn.audit.knowledge import Knowledge
from psa_jax.learn.calibration.breaches import plain_breaches
from psa_jax.learn.display import counted
from psa_jax.learn.indicators import truth
from psa_jax.logic.conditions import mentions


def find_unfired(base: Knowledge, codes: Int[np.ndarray, "rows variables"]) -> None:
    """Report rules that could fire, but do so in no row."""
    never = {finding.rules[0] for finding in base.findings if finding.kind == "never_fires"}
    columns, observed = np.ascontiguousarray(codes.T), codes.max(axis=0) >= 0
    for position, rule, holds, premise, _ in base.readings:
        if position in never or (premise is None and not rule.is_soft):
            continue
        trigger = holds if premise is None else premise
        surely, possibly = truth(base.problem, trigger, columns)
        hidden = any(not observed[base.problem.index[name]] for name in mentions(trigger))
        if surely.any() or (hidden and possibly.any()):
            continue
        message = f"This rule fires in none of the table's {counted(len(codes), 'row')}"
        unsure = int(possibly.sum())
        message += f", though blanks leave {unsure:,} in doubt." if unsure else "."
        base.report("never_fires", "note" if unsure else "warning", message, [position])


def find_broken(base: Knowledge, codes: Int[np.ndarray, "rows variables"]) -> None:
    """Report each hard rule and table that the observed values of some rows break."""
    count = len(base.readings)
    positions = [reading.position for reading in base.readings if not reading.rule.is_soft]
    positions += range(count, count + len(base.rule_set.tables))
    for position, rows in zip(positions, plain_breaches(base.problem, codes), strict=True):
        if len(rows):
            message = f"Broken by {counted(len(rows), 'row')} of the table, from row {rows[0]} on."
            base.report("broken", "warning", message, [position], rows=rows.tolist())
