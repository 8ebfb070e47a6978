"""Whatever happens to a file, its reader ends in a result or a PSAError."""

import random
import re

import pytest

import psa_jax as psa
from psa_jax.formats import read_evidence, read_rule_set

MODELS = ["lawn.psa", "version1.json", "lawn.bif", "lawn.uai", "lawn.cnf"]
EVIDENCE = ["lawn.evid", "case.txt", "case.json"]
PIECES = [
    *(bytes([mark]) for mark in b'{}[]()"`,;:|=#%/\\ \n\r\t\x00\x0c\x1c\xff0-.cpw'),
    *b"-1 1e999 1e-999 99999999999 0.5 nan null true [] {} /* // 1/0 table default".split(),
    *(text.encode() for text in ("\u00a0", "\u2028", "\u0663", "\u00b2", "\u0130", "\ufeff")),
    *(b"\n" + line + b"\n" for line in (b"w 1 -1", b"w -2 3 0", b"c p show 1 0", b"c weights 1")),
    b"9" * 5000,
]


def mutated(content, rng):
    parts = re.findall(rb"[\w.]+|.", content, re.DOTALL)
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randrange(len(parts) + 1)
        stop = start + rng.choice([0, 1, 1, 1, 2, 8, len(parts)])
        other = rng.randrange(len(parts) + 1)
        parts[start:stop] = rng.choice(
            [[], [rng.choice(PIECES)], [rng.choice(PIECES)], parts[other : other + stop - start]]
        )
    return b"".join(parts)


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", MODELS + EVIDENCE)
def test_mutations(name, samples, file):
    rng, content = random.Random(name), (samples / name).read_bytes()
    rules = read_rule_set(samples / "lawn.uai")
    results = 0
    for _ in range(1000):
        path = file(name, mutated(content, rng))
        try:
            read_rule_set(path) if name in MODELS else read_evidence(path, rules)
            results += 1
        except psa.ParseError as error:
            assert name in str(error)
            assert len(str(error)) < 1000
    assert 0 < results < 1000
