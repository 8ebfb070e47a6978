"""Numbers and tables for people to read."""

from __future__ import annotations

import decimal
import math
import sys
from collections.abc import Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from psa_jax.cli.streams import printable

_BAR_CELLS = 20
_WIDEST_COLUMN = 40


def table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    """Lay out columns of plain text. No cell is wrapped or cut, so lines suit `grep`.

    rich's own tables take about a millisecond a row, and a model can have 100,000 states.

    >>> print(table([["a", "[b]"], ["long", "c"]]), end="")
    a     [b]
    long  c
    """
    cells = [[printable(cell, sys.stdout) for cell in row] for row in filter(None, [header, *rows])]
    widths = [min(_WIDEST_COLUMN, max(map(cell_len, c))) for c in zip(*cells, strict=True)]
    lines = [
        "  ".join(c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True)).rstrip()
        for row in cells
    ]
    if header:
        console = Console()
        with console.capture() as styled:
            console.print(Text(lines[0], style="bold"), soft_wrap=True, end="")
        lines[0] = styled.get()
    return "".join(f"{line}\n" for line in lines)


def state(value: object) -> str:
    """Write a state as `--given` takes it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def exponential(logarithm: float) -> str:
    """Write exp(logarithm) to six digits, also far outside the range of floats.

    >>> exponential(math.log(0.25)), exponential(-2000), exponential(-math.inf)
    ('0.25', '2.57654e-869', '0')
    """
    if logarithm == -math.inf or abs(logarithm) < 700:
        return f"{math.exp(logarithm):.6g}"
    if abs(logarithm) > 1e9:  # A float no longer fixes six digits of the result.
        return f"exp({logarithm:.10g})"
    wide = decimal.Context(Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
    return f"{wide.exp(decimal.Decimal(logarithm)):.6g}"


def probability(logarithm: float) -> str:
    """Write a probability from its logarithm, with more digits if it would round to 1.

    >>> probability(math.log(1 / 3)), probability(-1e-8)
    ('0.333333', '0.99999999')
    """
    short = exponential(logarithm)
    return f"{math.exp(logarithm):.12g}" if short == "1" else short


def bar(share: float) -> str:
    """Draw a number between 0 and 1."""
    block = "\u2588" if printable("\u2588", sys.stdout) == "\u2588" else "#"
    return block * round(share * _BAR_CELLS)
