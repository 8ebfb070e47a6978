"""log Z and all marginals of the UAI 2014 models, beside pyAgrum, as whole processes."""

from __future__ import annotations

import json
import math
import statistics
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import data_folder, print_table
from benchmarks.processes import NOT_RUN, PSA_SOLVE, Run, logged, read_options, run_python

# The published answers have about six digits.
TOLERANCE = 1e-5
SLOW_PEER = 5


def judged(path: Path, arguments: list) -> Run:
    """A run whose answers have been checked against the published ones."""
    run = run_python(arguments)
    if run.status != "done":
        return run
    found = json.loads(run.output)
    published = (Path(f"{path}.{task}").read_text().split()[1:] for task in ("PR", "MAR"))
    (log10_z,), (_, *marginals) = published
    flat = [number for p in found["marginals"].values() for number in (len(p), *p)]
    right = np.allclose(flat, np.array(marginals, float), rtol=0, atol=TOLERANCE)
    if "log_z" in found:
        right &= math.isclose(found["log_z"] / math.log(10), float(log10_z), rel_tol=TOLERANCE)
    return run._replace(status="done" if right else "wrong", output="")


def main(argv: list[str]) -> None:
    """Run both sides on each model and print the comparison."""
    options = read_options("uai", __doc__, "Grids_11", argv)
    folder = data_folder() / "uai"

    runs = {}
    for name in options.names or sorted(path.stem for path in folder.glob("*.uai")):
        path = folder / f"{name}.uai"
        commands = {"psa_jax": [*PSA_SOLVE, path, "--evidence", f"{path}.evid", "--marginals"]}
        if not options.no_peer:
            commands["pyagrum"] = ["-m", "benchmarks.uai_peer", path]
        ours, *peer = (
            logged(options.log, f"{name}.{side}", partial(judged, path, command))
            for side, command in commands.items()
        )
        runs[name] = ours, (peer[0] if peer else NOT_RUN)

    rows = ([name, a.cell(), a.memory, b.cell(), b.memory] for name, (a, b) in runs.items())
    print_table(["model", "psa_jax s", "MiB", "pyAgrum s", "MiB"], rows)
    ours, peer = ({n for n, pair in runs.items() if pair[i].status == "done"} for i in (0, 1))
    print(f"Solved of {len(runs)}: psa_jax {len(ours)}, pyAgrum {len(peer)}.")
    print(f"Solved by pyAgrum alone: {', '.join(sorted(peer - ours)) or 'none'}.")
    for slow in (True, False):
        both = [runs[name] for name in ours & peer if (runs[name][1].seconds > SLOW_PEER) == slow]
        if both:
            ratio = statistics.geometric_mean(b.seconds / a.seconds for a, b in both)
            which = f"{'over' if slow else 'up to'} {SLOW_PEER} s"
            print(f"pyAgrum / psa_jax on the {len(both)} that take it {which}: {ratio:.2f}.")
