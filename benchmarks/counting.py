"""Weighted model counts of the Cachet formulas, beside Ganak, as whole processes."""

from __future__ import annotations

import csv
import json
import math
import statistics
from decimal import Decimal
from functools import partial

from benchmarks.measure import data_folder, print_table
from benchmarks.processes import NOT_RUN, PSA_SOLVE, Run, logged, read_options, run_python

# The published counts hold to this, relatively.
TOLERANCE = 2e-5


def judged(arguments: list, log_count: float) -> Run:
    """A run whose count has been checked against the published one."""
    run = run_python(arguments)
    if run.status != "done":
        return run
    found = json.loads(run.output.splitlines()[-1])["log_z"]
    right = math.isclose(-math.inf if found is None else found, log_count, abs_tol=TOLERANCE)
    return run._replace(status="done" if right else "wrong", output=run.output.splitlines()[-1])


def break_even(reuse: Run, peer: Run) -> tuple[float | str, int | str]:
    """Our milliseconds for each further weight vector, and how many vectors put us ahead."""
    if reuse.status != "done" or peer.status != "done":
        return "", ""
    ours, again = json.loads(reuse.output), json.loads(peer.output)["counting"]
    saved = again - ours["each"]
    return 1000 * ours["each"], max(1, math.ceil(ours["set_up"] / saved)) if saved > 0 else "never"


def main(argv: list[str]) -> None:
    """Run both sides on each formula and print the comparison."""
    options = read_options("counting", __doc__, "plan/tire-1", argv)
    folder = data_folder() / "cnf"
    with open(folder / "expected.csv", newline="") as file:
        counts = {r["file"][:-4]: Decimal(r["weighted_count"]) for r in csv.DictReader(file)}

    rows, solved = [], [0, 0]
    for name in options.names or [name for name in counts if not name.startswith("competition")]:
        path, log_count = folder / f"{name}.cnf", float(counts[name].ln())
        side = ["-m", "benchmarks.counting_sides"]
        solve = partial(judged, [*PSA_SOLVE, path, "--dialect", "cachet"], log_count)
        ours, peer, reuse = logged(options.log, f"{name}.psa_jax", solve), NOT_RUN, NOT_RUN
        if not options.no_peer:
            ganak = partial(judged, [*side, "ganak", path, max(log_count, -1e9)], log_count)
            peer = logged(options.log, f"{name}.ganak", ganak)
            if ours.status == peer.status == "done":
                again = partial(run_python, [*side, "reuse", path], seconds=300)
                reuse = logged(options.log, f"{name}.reuse", again)
        solved = [n + (run.status == "done") for n, run in zip(solved, (ours, peer), strict=True)]
        rows.append(
            [name, f"{counts[name]:.4g}", ours.cell(), peer.cell(), *break_even(reuse, peer)]
        )
    header = ["formula", "count", "psa_jax s", "Ganak s", "ms a further vector", "ahead from"]
    print_table(header, rows)
    print(f"Solved of {len(rows)}: psa_jax {solved[0]}, Ganak {solved[1]}.")
    if vectors := [math.inf if row[-1] == "never" else row[-1] for row in rows if row[-1]]:
        print(f"Median weight vectors to overtake Ganak: {statistics.median(vectors)}.")
