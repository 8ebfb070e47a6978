"""`psa predict`: the probability of each state of a target, for each row of a table."""

from __future__ import annotations

import argparse
from typing import Any

from psa_jax.cli import batch, inputs

_CHUNK_ROWS = 1 << 16


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command and its arguments."""
    parser = commands.add_parser(
        "predict",
        help="the probabilities of a target, for each row of a table",
        description="Write one row for each row of the table, in order: the probability of each "
        "state of the target, and the likeliest. Blanks are summed out exactly.",
        epilog="example: psa predict loans.psa new.csv --target default --keep id -o scores.csv",
    )
    batch.add_arguments(parser)
    return parser


def run(arguments: argparse.Namespace) -> None:
    """Predict and write."""
    rule_set, target = batch.read_rules(arguments), arguments.target

    import numpy as np
    import pyarrow as pa

    from psa_jax.cli import display
    from psa_jax.learn.classifier.scores import class_log_probabilities
    from psa_jax.logic.spelling import write_value

    model, states = inputs.as_model(rule_set, arguments), rule_set.variable(target).states
    words = [display.state(state) for state in states]
    if len(set(words)) < len(words):  # the number 1 beside the text "1"
        words = [write_value(state) for state in states]
    typed = all(isinstance(state, int) and abs(state) < 2**63 for state in states)
    labels = pa.array(states if typed else words)

    def answer(codes: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
        logs = class_log_probabilities(model, target, codes.T)
        impossible = np.isnan(logs[0])
        columns = {
            f"P({target}={word})": pa.array(column, mask=impossible)
            for word, column in zip(words, np.exp(logs), strict=True)
        }
        likeliest = pa.array(logs.argmax(axis=0), mask=impossible)
        return columns | {"predicted": labels.take(likeliest)}, impossible

    batch.stream(arguments, rule_set, "Predicting", answer, _CHUNK_ROWS)
