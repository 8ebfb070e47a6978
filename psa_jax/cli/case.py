"""A model file with one case of evidence: the arguments that name them, and their loading."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from psa_jax.errors import EvidenceError, ImpossibleEvidenceError
from psa_jax.progress import listening

if TYPE_CHECKING:
    from psa_jax.model import Model


class Case(NamedTuple):
    """A model that holds the evidence as hard rules, and the observed state of each variable."""

    model: Model
    evidence: dict[str, Any]

    def explain(self, error: ImpossibleEvidenceError) -> str:
        """Word the clash for the user, to whom the observations are not part of the model."""
        text = str(error)
        if self.evidence:
            return f"The evidence is impossible: with it, {text[0].lower()}{text[1:]}"
        return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add MODEL and the options of every command that answers for one case."""
    add = parser.add_argument
    add("model", metavar="MODEL", help="a .psa, .json, .bif, .uai or .cnf file, or one of them .gz")
    add(
        "--given",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="observe a variable; may be repeated",
    )
    add(
        "--evidence",
        metavar="FILE",
        action="append",
        default=[],
        help="observe what a file lists: UAI .evid, a JSON object, or NAME=VALUE lines",
    )
    add("--json", action="store_true", help="print one JSON object, with all digits")
    add("--memory", metavar="SIZE", help="refuse a plan that needs more than this, such as 8GB")
    add("--seconds", type=float, help="refuse a plan that is estimated to take longer than this")
    add(
        "--dialect",
        metavar="NAME",
        help="how a .cnf file's weights are meant: cachet, competition, 2020 or minic2d",
    )


@contextlib.contextmanager
def loaded(arguments: argparse.Namespace) -> Iterator[Case]:
    """Give the case to a body that runs in float64. JAX loads only once the files are read."""
    from psa_jax.formats import read_evidence, read_rule_set
    from psa_jax.formats.evidence import Observations

    rule_set = read_rule_set(arguments.model, dialect=arguments.dialect)
    observations = Observations(rule_set)
    for path in arguments.evidence:
        for name, state in read_evidence(path, rule_set).items():
            observations.add(rule_set.variable(name), state)
    for text in arguments.given:
        try:
            observations.add_text(text)
        except EvidenceError as error:
            raise EvidenceError(f"--given: {error}") from None

    with _progress():
        import jax

        from psa_jax.model import Model

        with jax.enable_x64(True):
            model = Model.from_rule_set(rule_set).with_budget(arguments.memory, arguments.seconds)
            yield Case(model.condition(observations.states), observations.states)


@contextlib.contextmanager
def _progress() -> Iterator[None]:
    """Show on a terminal what is being done and how far it is. It is gone before the results."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    from rich.console import Console

    with Console(stderr=True).status("Planning and solving", spinner="line") as status:

        def show(task: str, done: float | None) -> None:
            status.update(task if done is None else f"{task}: {done:.0%}")

        with listening(show):
            yield
