"""Audits of random rule bases, against truth tables that share no code with the package."""

import itertools
import json
import random

import numpy as np
import pytest
from enumeration import CODES, DECLARATIONS, DOMAINS, STATES, random_formula, truth

import psa_jax as psa
from psa_jax.learn.audit import knowledge, solver

EVERYWHERE = np.ones(len(STATES), bool)


class Base:
    def __init__(self, seed):
        rng = random.Random(seed)
        formulas = [random_formula(rng, rng.choice([0, 0, 0, 1, 2])) for _ in range(9)]
        formulas = [(text, truth(test)) for text, test in formulas]
        formulas += [(f"~({text})", ~holds) for text, holds in formulas[:4]]
        self.lines, self.sign, self.premise, self.conclusion, self.hard = [], [], [], [], []
        for i in range(10):
            (left, premise), (text, conclusion) = rng.choice(formulas), rng.choice(formulas)
            strength = rng.choice(["hard", "hard", "0.8", "0.9", "0.7", "0.2"])
            implication = rng.random() < 0.7
            # The double negation keeps an implication inside from being read as the rule's own.
            self.lines.append(f"{strength}: {f'({left}) -> ' * implication}~~({text})")
            self.premise.append(premise if implication else None)
            self.conclusion.append(conclusion)
            self.sign.append(strength != "0.2")
            self.hard += [i] * (strength == "hard")
        pairs = zip(self.premise, self.conclusion, strict=True)
        self.holds = [c if p is None else ~p | c for p, c in pairs]
        self.model = psa.parse(DECLARATIONS + "\n".join(self.lines))

    def allowed(self, rules):
        return np.logical_and.reduce([EVERYWHERE, *(self.holds[i] for i in rules)])

    def fires(self, i):
        return EVERYWHERE if self.premise[i] is None else self.premise[i]

    def favours(self, i):
        return self.conclusion[i] == self.sign[i]


@pytest.fixture(params=["search", "plan"])
def method(request, monkeypatch):
    if request.param == "plan":
        monkeypatch.setattr(solver.Solver, "_search", lambda *_: None)
        monkeypatch.setattr(knowledge, "_SOLUTIONS", 0)
    return request.param


def test_random_rule_bases(method):
    kinds = set()
    for seed in range(60 if method == "search" else 12):
        base = Base(seed)
        audit = psa.check(base.model)
        assert audit.complete
        assert json.loads(json.dumps(audit.to_dict())) == audit.to_dict()
        kinds |= {finding.kind for finding in audit.findings}
        hard = check_contradictions(base, audit)
        check_states(base, audit, hard)
        removed = check_hard_redundancy(base, audit, hard)
        check_soft_rules(base, audit, hard, removed)
    assert len(kinds) >= (10 if method == "search" else 7)


def of_kind(audit, *kinds):
    return [finding for finding in audit.findings if finding.kind in kinds]


def check_contradictions(base, audit):
    hard = set(base.hard)
    for finding in of_kind(audit, "contradiction"):
        clash = set(finding.rules)
        assert clash <= hard and not base.allowed(clash).any()
        assert all(base.allowed(clash - {i}).any() for i in clash)
        hard -= clash
    assert base.allowed(hard).any()
    return hard


def check_states(base, audit, hard):
    found = {finding.variables[0]: finding for finding in of_kind(audit, "forced", "ruled_out")}
    for column, (name, states) in enumerate(DOMAINS.items()):
        left = [states[s] for s in np.unique(CODES[base.allowed(hard), column])]
        assert (name in found) == (len(left) < len(states))
        if name in found:
            finding, out = found[name], [state for state in states if state not in left]
            expected = ("forced", left) if len(left) == 1 else ("ruled_out", out)
            assert (finding.kind, list(finding.states)) == expected
            assert len(np.unique(CODES[base.allowed(finding.rules), column])) == len(left)


def check_hard_redundancy(base, audit, hard):
    findings = of_kind(audit, "duplicate", "equivalent", "tautology", "implied", "never_fires")
    removed = set()
    for rule, *because in (finding.rules for finding in findings):
        if rule in hard:
            assert base.holds[rule][base.allowed(because)].all() and rule not in because
            removed.add(rule)
    kept = hard - removed
    assert (base.allowed(kept) == base.allowed(hard)).all()
    assert not any(base.holds[i][base.allowed(kept - {i})].all() for i in kept)
    return removed


def check_soft_rules(base, audit, hard, removed):
    allowed, soft = base.allowed(hard), [i for i in range(10) if i not in base.hard]
    findings = [f for f in audit.findings if f.kind not in ("forced", "ruled_out", "unused")]
    alone = {f.rules[0] for f in findings if f.message.startswith(("This", "The ", "Whenever"))}
    constant = {i for i in soft if len(set(base.holds[i][allowed])) == 1}
    futile = {
        i for i in soft if base.sign[i] and not (base.fires(i) & base.holds[i])[allowed].any()
    }
    assert alone & set(soft) == constant | futile

    twins = {f.rules[:2] for f in findings if f.message.startswith(("These rules d", "Each of"))}
    twins |= {f.rules[:2] for f in of_kind(audit, "duplicate") if f.rules[0] in soft}
    live = [i for i in soft if i not in constant]
    same = [
        (j, i)
        for i, j in itertools.combinations(live, 2)
        if len(set((base.holds[i] == base.holds[j])[allowed])) == 1
    ]
    assert twins == {(j, min(i for k, i in same if k == j)) for j, _ in same}

    expected = set()
    for i, j in itertools.combinations(sorted({*live, *hard} - futile - removed), 2):
        plain = [k for k in (i, j) if base.premise[k] is None]
        if {i, j} <= hard or (plain and {i, j} & hard):
            continue
        one, other = base.favours(i)[allowed], base.favours(j)[allowed]
        together = (base.fires(i) & base.fires(j))[allowed].any()
        if len(plain) == 1:
            together = base.fires(i + j - plain[0])[allowed & base.favours(plain[0])].all()
        if together and one.any() and other.any() and not (one & other).any():
            expected |= {(i, j)} - {twin[::-1] for twin in twins}
    pairs = [f for f in findings if f.message.startswith(("These rules can", "What"))]
    assert {f.rules[:2] for f in pairs} == expected
    for finding in pairs:
        if finding.witness is not None:
            i, j = finding.rules[:2]
            assert (allowed & base.fires(i) & base.fires(j))[STATES.index(finding.witness)]
