"""The formulas of the layer benchmark, as plain data that both sides build from."""

from __future__ import annotations

import itertools
import random
from typing import NamedTuple


class Clauses(NamedTuple):
    """Clauses over Booleans 1..n, where a negative number is a negated variable."""

    variables: int
    clauses: list[list[int]]


class Exactly(NamedTuple):
    """Exactly k of n Booleans."""

    k: int
    variables: int


class Sudoku(NamedTuple):
    """A square of `box ** 4` cells, each with one of `box ** 2` values."""

    box: int

    def rivals(self) -> list[tuple[int, int]]:
        """The pairs of cells that must differ."""
        side = self.box**2

        def houses(cell: int) -> tuple[int, int, int]:
            row, column = divmod(cell, side)
            return row, column, row // self.box * self.box + column // self.box

        pairs = itertools.combinations(range(side**2), 2)
        return [(a, b) for a, b in pairs if any(map(int.__eq__, houses(a), houses(b)))]


class Addition(NamedTuple):
    """Two numbers of so many digits, whose sum is observed."""

    digits: int


Family = Clauses | Exactly | Sudoku | Addition


def random_cnf(variables: int, clauses: int) -> Clauses:
    """Uniform random 3-CNF."""
    rng = random.Random(0)
    picks = (rng.sample(range(1, variables + 1), 3) for _ in range(clauses))
    return Clauses(variables, [[rng.choice((-v, v)) for v in pick] for pick in picks])


def grid(side: int) -> Clauses:
    """A clause with random signs on each cell and its neighbours to the right and below."""
    rng = random.Random(0)
    cells = (
        1 + row * side + column for row, column in itertools.product(range(side - 1), repeat=2)
    )
    return Clauses(side**2, [[rng.choice((-v, v)) for v in (c, c + 1, c + side)] for c in cells])


def label_tree(labels: int) -> Clauses:
    """A random tree in which each label implies its parent."""
    rng = random.Random(0)
    return Clauses(labels, [[-label, rng.randrange(1, label)] for label in range(2, labels + 1)])


FAMILIES: dict[str, Family] = {
    "cnf-40-20": random_cnf(40, 20),
    "cnf-70-35": random_cnf(70, 35),
    "cnf-100-50": random_cnf(100, 50),
    "cnf-40-60": random_cnf(40, 60),
    "grid-10": grid(10),
    "addition-4": Addition(4),
    "addition-15": Addition(15),
    "sudoku-4": Sudoku(2),
    "exactly-10-of-100": Exactly(10, 100),
    "tree-80": label_tree(80),
    "tree-500": label_tree(500),
}
