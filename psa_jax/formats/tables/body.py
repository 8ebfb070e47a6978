"""The rows below a header, in text or in a worksheet, less those that hold no data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from psa_jax.formats.tables.grid import Batch, Grid
from psa_jax.formats.tables.records import Record
from psa_jax.logic.messages import show


def name_columns(grid: Grid, header: Record, below: Sequence[Record]) -> None:
    """Name the columns, but for those at the end that have neither a name nor a value."""
    width = max(
        i + 1
        for record in (header, *below)
        for i, cell in enumerate(record.cells[: len(header.cells)])
        if cell and not cell.isspace()
    )
    grid.set_header([cell or "" for cell in header.cells[:width]], header.line)


def batch_of(records: Sequence[Record], width: int, fraction: float | None) -> Batch:
    """Return records of one width as columns of text."""
    cells = zip(*(record.cells for record in records), strict=True) if records else [()] * width
    table = pa.table({str(i): pa.array(column, pa.string()) for i, column in enumerate(cells)})
    return Batch(table, np.array([record.line for record in records], np.int64), fraction)


def data_rows(grid: Grid, batches: Iterator[Batch], names: Sequence[str]) -> Iterator[Batch]:
    """Yield the named columns without empty rows, and without the header where it comes again."""
    width = len(grid.names)
    skipped, first, waiting = 0, 0, 0
    for table, lines, fraction in batches:
        for i, column in enumerate(table.columns[width:], width):
            row = pc.index(pc.not_equal(pc.utf8_trim_whitespace(column), ""), True).as_py()
            if row >= 0:
                message = f"{show(column[row].as_py())} is in a column that has no name."
                raise grid.error(lines[row], i + 1, message)
        table = table.select(range(width)).rename_columns(grid.names)
        if width == 1:  # Here "" in quotes is how programs write a missing value.
            empty = np.flatnonzero(table.column(0).is_null().to_numpy())
        else:
            empty = np.union1d(_rows_like(table, [""] * width), _rows_like(table, grid.header))
        table = table.select(names)
        keep = np.ones(len(lines), bool)
        keep[empty] = False
        # Empty rows at the very end shift no other row, so they need no warning.
        inner = int((empty < np.flatnonzero(keep).max(initial=-1)).sum())
        skipped += inner + (waiting if keep.any() else 0)
        waiting = len(empty) - inner + (0 if keep.any() else waiting)
        if len(empty):
            first = first or int(lines[empty[0]])
            table, lines = table.filter(keep), lines[keep]
        yield Batch(table, lines, fraction)
    if skipped:
        more = f", and {skipped - 1:,} more like it" if skipped > 1 else ""
        grid.note(first, None, f"Skipped a row that is empty or repeats the header{more}.")


def _rows_like(table: pa.Table, cells: Sequence[str]) -> np.ndarray:
    """Return the numbers of the rows that have just these cells, up to spaces."""
    rows = np.arange(table.num_rows)
    for column, cell in zip(table.columns, cells, strict=True):
        if not len(rows):
            break
        candidates = column if len(rows) == len(column) else column.take(rows)
        rows = rows[pc.equal(pc.utf8_trim_whitespace(candidates).fill_null(""), cell).to_numpy()]
    return rows
