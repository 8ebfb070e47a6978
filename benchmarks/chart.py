"""python -m benchmarks.chart: draw the README's chart from the tables of the manual."""

from __future__ import annotations

from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
# The title, and the first and the plotted column of the table.
PANELS = [
    ("All marginals of 10,000 rows\nbeside pyAgrum", "network", "times faster"),
    (
        "The layer's value and gradient at batch 128\nbeside PySDD + KLay",
        "KLay / psa_jax",
        "batch 128",
    ),
]


def column(first: str, wanted: str) -> dict[str, float]:
    """One column of a table of the benchmarks' page, by the first cell of each row."""
    for block in (DOCS / "benchmarks.md").read_text("utf-8").split("\n\n"):
        header, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in block.splitlines())
        if header[:1] == [first] and wanted in header:
            return {row[0]: float(row[header.index(wanted)].replace(",", "")) for row in rows[1:]}
    raise SystemExit(f"No table has the columns {first!r} and {wanted!r}.")


def main() -> None:
    """Write docs/speed.png."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, (title, *table) in zip(figure.subplots(1, len(PANELS)), PANELS, strict=True):
        ratios = {k: v for k, v in column(*table).items() if k != "geometric mean"}
        names = sorted(ratios, key=ratios.__getitem__)
        axes.bar_label(axes.barh(names, [ratios[name] for name in names]), fmt="%.3g", padding=3)
        axes.set(xlabel="times the peer's speed, after set-up", xmargin=0.12)
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
