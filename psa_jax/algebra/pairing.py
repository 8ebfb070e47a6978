"""The product of two long lists of t-objects, without trying every pair."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from psa_jax.algebra.rows import Guard, Indices, Masks, field_of, group, ranges, wildcard_counts
from psa_jax.algebra.tobjects import Layout, has_states, intersect

# Below this many pairs, trying them all is quicker than sorting.
_FEW_PAIRS = 1 << 13


def intersect_rows(
    first: Masks, second: Masks, layout: Layout, shared: Sequence[int], guard: Guard
) -> tuple[Masks, Indices, Indices]:
    """Every non-empty intersection of a row of `first` with a row of `second`, and the two rows.

    `shared` are the columns that both restrict.
    """
    if len(first) < len(second):
        masks, right, left = intersect_rows(second, first, layout, shared, guard)
        return masks, left, right
    if len(first) * len(second) <= _FEW_PAIRS:
        products = intersect(first[:, None], second[None])
        left, right = has_states(products, layout).nonzero()
        return products[left, right], left, right
    left, right = _pairs(first, second, layout, shared, guard)
    return intersect(first[left], second[right]), left, right


def _pairs(
    first: Masks, second: Masks, layout: Layout, shared: Sequence[int], guard: Guard
) -> tuple[Indices, Indices]:
    """Split `first` into ever finer groups, and keep the rows of `second` that each can meet."""
    both = np.concatenate([first, second])
    wild = sorted(zip(wildcard_counts(both, layout, shared), shared, strict=True))
    # Columns with one state in every row must be equal, which one sort settles for all of them.
    exact = layout.fields[[column for count, column in wild if not count]]
    _, cell = group(both & np.bitwise_or.reduce(exact, axis=0))
    cells = int(cell.max()) + 1
    cell, partner_cell = cell[: len(first)], cell[len(first) :]
    partner = np.arange(len(second))

    for column in (column for count, column in wild if count):
        fields = field_of(first, layout, column)
        kinds, kind = group(fields)
        example, finer = group(cell * len(kinds) + kind)
        # Groups are numbered in the order of their keys, so the parts of one cell are adjacent.
        entry, part = _members(cell[example], cells, partner_cell, guard)
        partner = partner[entry]
        meets = (fields[example[part]] & field_of(second, layout, column)[partner]).any(axis=1)
        cell, cells, partner, partner_cell = finer, len(example), partner[meets], part[meets]

    entry, position = _members(cell, cells, partner_cell, guard)
    return cell.argsort(kind="stable")[position], partner[entry]


def _members(cell: Indices, cells: int, wanted: Indices, guard: Guard) -> tuple[Indices, Indices]:
    """For each wanted cell, the positions of its items once the items are sorted by cell."""
    sizes = np.bincount(cell, minlength=cells)
    guard(int(sizes[wanted].sum()))
    return ranges((sizes.cumsum() - sizes)[wanted], sizes[wanted])
