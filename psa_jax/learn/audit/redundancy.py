"""Rules that change nothing, or that say what another one says."""

from __future__ import annotations

from collections import defaultdict

from psa_jax.learn.audit.claims import TRUE, Reading, differ
from psa_jax.learn.audit.findings import Kind
from psa_jax.learn.audit.knowledge import Knowledge
from psa_jax.logic.conditions import All, Condition, Negation

_IDLE = "which rules are redundant or never fire"


def find_idle(base: Knowledge) -> list[Reading]:
    """Report the rules that never fire or cannot fail, and return the others."""
    idle, kept = set(), set(base.active)
    # Of hard rules that imply one another the earliest stays, so all that are reported can go.
    for reading in reversed(base.readings):
        with base.attempt(_IDLE, [reading.position]):
            if reading.rule.is_soft:
                if _check_soft(base, reading):
                    idle.add(reading.position)
            elif reading.position not in base.active and reading.claim != TRUE:
                idle.add(reading.position)  # part of a contradiction
            elif _check_hard(base, reading, kept - {reading.position}):
                idle.add(reading.position)
                kept.discard(reading.position)
    return [reading for reading in base.readings if reading.position not in idle]


def find_equivalent(base: Knowledge, readings: list[Reading]) -> set[tuple[int, int]]:
    """Report soft rules that hold in the same states, or in opposite ones. Returns those pairs."""
    everything, pairs = base.signature(TRUE), set()
    classes: dict[int, list[Reading]] = defaultdict(list)
    for reading in (reading for reading in readings if reading.rule.is_soft):
        bits = base.signature(reading.claim)
        alike = classes[min(bits, bits ^ everything)]
        for other in alike:
            with base.attempt("which rules are equivalent", [other.position, reading.position]):
                if _check_pair(base, other, reading, opposed=base.signature(other.claim) != bits):
                    pairs.add((other.position, reading.position))
                    break
        else:
            alike.append(reading)
    return pairs


def _never(base: Knowledge, question: Condition) -> frozenset[int] | None:
    """The constraints that rule the question out, or None if it can hold."""
    answer = base.possible(question)
    return None if answer.state is not None else base.shrunk(question, answer.reasons)[0]


def _check_soft(base: Knowledge, reading: Reading) -> bool:
    own, logit, premise = [reading.position], reading.rule.logit, reading.premise
    if premise is not None and (because := _never(base, premise)) is not None:
        _report_never_fires(base, reading, because)
    elif (because := _never(base, Negation(reading.holds))) is not None:
        if not because:
            base.report("tautology", "warning", "This rule is true in every state.", own)
        elif logit < 0:
            message = "This rule weighs against something that the hard rules demand."
            base.report("conflict", "warning", message, own, because)
        else:
            message = "The hard rules imply this rule, so its weight changes nothing."
            base.report("implied", "warning", message, own, because)
    elif (because := _never(base, reading.holds)) is not None:
        if because and logit > 0:
            base.report("conflict", "warning", "The hard rules forbid this rule.", own, because)
        else:
            _report_never_fires(base, reading, because)
    elif (
        premise is not None and (because := _never(base, All((premise, reading.holds)))) is not None
    ):
        if because and logit > 0:
            message = "Whenever this rule fires, the hard rules forbid its conclusion."
        elif logit > 0:
            message = "Whenever this rule fires, its own conclusion is false."
        else:
            return False
        witness = base.possible(premise).state
        base.report("conflict", "warning", message, own, because, witness=witness)
        base.overruled.add(reading.position)
        return False
    else:
        return False
    return True


def _check_hard(base: Knowledge, reading: Reading, others: set[int]) -> bool:
    own, failure = [reading.position], Negation(reading.claim)
    answer = base.ask(failure, others)
    if answer.state is not None:
        return False
    if reading.premise is not None and (fired := base.ask(reading.premise, others)).state is None:
        _report_never_fires(base, reading, base.shrunk(reading.premise, fired.reasons)[0])
        return True
    because, _ = base.shrunk(failure, answer.reasons)
    kind: Kind = "implied"
    message = "Other hard rules imply this one."
    if not because:
        kind, message = "tautology", "This rule is true in every state."
    elif len(because) == 1 and (other := min(because)) < len(base.readings):
        if base.readings[other].rule.formula.equals(reading.rule.formula):
            kind, message = "duplicate", "These rules are the same."
        elif base.ask(differ(reading.claim, base.constraints[other]), ()).state is None:
            kind, message = "equivalent", "These rules allow the same states."
    base.report(kind, "warning", message, own, because)
    return True


def _report_never_fires(base: Knowledge, reading: Reading, because: frozenset[int]) -> None:
    what = "This rule" if reading.premise is None else "The condition of this rule"
    where = "that the hard rules allow" if because else "at all"
    base.report(
        "never_fires", "warning", f"{what} holds in no state {where}.", [reading.position], because
    )


def _check_pair(base: Knowledge, first: Reading, second: Reading, opposed: bool) -> bool:
    question = differ(first.claim, Negation(second.claim) if opposed else second.claim)
    answer = base.ask(question)
    if answer.state is not None:
        return False
    because, _ = base.shrunk(question, answer.reasons)
    own = [second.position, first.position]
    if opposed and first.rule.logit and second.rule.logit:
        message = "Each of these rules favours exactly the states that the other weighs against."
        base.report("conflict", "warning", message, own, because)
    elif first.rule.formula.equals(second.rule.formula):
        base.report("duplicate", "warning", "These rules are the same: their logits add up.", own)
    else:
        message = "These rules divide the states in the same way, so one would do."
        base.report("equivalent", "warning", message, own, because)
    return True
