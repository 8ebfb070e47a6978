"""python -m benchmarks.uai_peer MODEL: pyAgrum's marginals of a UAI model, as JSON.

It gets the model at its best: observed variables are cut out, and factors are scaled and merged.
"""

from __future__ import annotations

import json
import sys
from itertools import islice
from pathlib import Path

import numpy as np

Factors = dict[tuple[int, ...], np.ndarray]


def read(path: Path) -> tuple[list[int], dict[int, int], Factors]:
    """The sizes, the known states, and the factors over the other variables."""
    tokens = iter(path.read_text().split()[1:])

    def counted() -> list[str]:
        return list(islice(tokens, int(next(tokens))))

    sizes = list(map(int, counted()))
    scopes = [list(map(int, counted())) for _ in range(int(next(tokens)))]
    evidence = list(map(int, Path(f"{path}.evid").read_text().split()))
    evidence = evidence[2 - len(evidence) % 2 :]
    known = {v: 0 for v, size in enumerate(sizes) if size == 1}
    known.update(zip(evidence[::2], evidence[1::2], strict=True))
    factors: Factors = {}
    for scope in scopes:
        table = np.array(counted(), float).reshape([sizes[v] for v in scope])
        table = table[tuple(known.get(v, slice(None)) for v in scope)]
        if free := [v for v in scope if v not in known]:
            table = table.transpose(np.argsort(free)) * factors.get(tuple(sorted(free)), 1)
            factors[tuple(sorted(free))] = table / table.max()
    return sizes, known, factors


def marginals(path: Path) -> dict[int, list[float]]:
    """The posterior of every variable."""
    import pyagrum as gum

    sizes, known, factors = read(path)
    field, linked = gum.MarkovRandomField(), {v for scope in factors for v in scope}
    for v in sorted(linked):
        field.add(gum.RangeVariable(str(v), "", 0, sizes[v] - 1))
    for scope, table in factors.items():
        factor = field.addFactor([str(v) for v in scope])
        axes = [scope.index(int(name)) for name in reversed(factor.names)]
        factor.fillWith(table.transpose(axes).ravel().tolist())
    engine = gum.ShaferShenoyMRFInference(field)
    engine.setNumberOfThreads(2)
    engine.makeInference()
    found = {v: [1 / size] * size for v, size in enumerate(sizes)}
    found.update({v: np.eye(sizes[v])[state].tolist() for v, state in known.items()})
    return found | {v: engine.posterior(str(v)).tolist() for v in linked}


if __name__ == "__main__":
    print(json.dumps({"marginals": marginals(Path(sys.argv[1]))}))
