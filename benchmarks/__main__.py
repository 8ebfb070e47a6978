"""python -m benchmarks [SUITE] [options]"""

import argparse
import compileall
import sys
from importlib import import_module
from pathlib import Path

SUITES = {
    "networks": "all marginals of Bayesian networks in batches, beside pyAgrum",
    "uai": "the UAI 2014 competition's models, beside pyAgrum",
    "counting": "weighted model counts of the Cachet formulas, beside Ganak",
    "hard-rules": "inference on random hard rules, beside vector-logic",
    "jobs": "psa predict and psa calibrate on millions of rows, and on two workers",
    "throughput": "rows a second on the devices at hand, an accelerator too",
    "scaling": "planning time and memory of long chains",
    "layer": "value and gradient of the reasoning layer, beside PySDD + KLay",
    "training": "the layer's share of a training step in MNIST addition",
    "rule-models": "RuleClassifier beside logistic regression, boosting, RuleFit and EBM",
    "drift": "corrections of a stale boosted model, beside its intercept alone and EBM",
}


def main(argv: list[str]) -> None:
    """Run one suite, by default the first."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="\n".join(f"  {name:<12} {text}" for name, text in SUITES.items()),
        epilog="Each suite has its own --help. Public data is found through PSA_DATA.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suite", nargs="?", choices=SUITES, default="networks")
    suite = parser.parse_args(argv[:1]).suite
    # pip has done this for the peers, and does it for us in any but an editable installation.
    compileall.compile_dir(Path(__file__).parents[1] / "psa_jax", quiet=1)
    import_module(f"benchmarks.{suite.replace('-', '_')}").main(argv[1:])


if __name__ == "__main__":
    main(sys.argv[1:])
