"""`psa calibrate`: fit the weights of a model's rules to a table."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from psa_jax.cli import inputs
from psa_jax.cli.streams import tell, write_lines
from psa_jax.errors import PSAError

if TYPE_CHECKING:
    import pandas as pd

    from psa_jax.logic import Rule
    from psa_jax.model import Model

_RULE_LISTS = {
    "--only": "fit this rule, and freeze all that are not named",
    "--frozen": "keep this rule's weight",
    "--unpenalized": "spare this rule the penalties",
    "--non-negative": "keep this rule's weight at or above zero",
    "--non-positive": "keep it at or below zero",
}


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Add the command and its arguments."""
    parser = commands.add_parser(
        "calibrate",
        help="fit the weights of given rules to a table",
        description="Fit the weights of the soft rules by maximum likelihood, and print them with "
        "their intervals. Blanks, and variables without a column, are summed out.",
        epilog="example: psa calibrate edited.psa loans.csv --target default --l2 1 -o new.psa",
    )
    inputs.add_model(parser)
    add = parser.add_argument
    add("table", metavar="TABLE", help=inputs.TABLE_HELP)
    add(
        "--target",
        metavar="NAME",
        action="append",
        help="a variable to predict; may be repeated; without it, the joint likelihood",
    )
    add("-o", "--output", metavar="MODEL", help="a .psa or .json file; without it, only print")
    add("--weight", metavar="COLUMN", help="how many times each row counts")
    add("--offset", metavar="COLUMN", help="log-odds to add to each row's, such as a base model's")
    add("--l1", metavar="X", type=float, default=0.0, help="the strength of the L1 penalty")
    add("--l2", metavar="X", type=float, default=0.0, help="the strength of the L2 penalty")
    add("--toward", choices=("zero", "start"), default="zero", help="where the penalties pull")
    add("--refit-prior", action="store_true", help="fit the prior over the inputs again too")
    add("--max-iterations", metavar="N", type=int, help="the most steps; default: 1000")
    add("--tolerance", metavar="X", type=float, help="the gradient that counts as converged")
    add("--no-intervals", action="store_true", help="skip the Hessian, which blanks make slow")
    title = "choosing rules (by name, or position from 0; each may be repeated)"
    add = parser.add_argument_group(title).add_argument
    for option, meaning in _RULE_LISTS.items():
        add(option, metavar="RULE", action="append", default=[], help=meaning)
    add("--tied", metavar="RULE", nargs="+", action="append", default=[], help="share one weight")
    inputs.add_table_options(parser)
    return parser


def run(arguments: argparse.Namespace) -> None:
    """Fit, save and print."""
    from psa_jax.formats import read_rule_set
    from psa_jax.formats.tables import read_table
    from psa_jax.logic import Variable

    if arguments.output is not None:
        inputs.check_model_output(arguments.output)
    inputs.check_outputs([arguments.output], [arguments.table])
    rule_set, refit = read_rule_set(arguments.model), arguments.refit_prior
    if refit and len(arguments.target or ()) != 1:
        raise PSAError("--refit-prior needs exactly one --target.")
    for name in arguments.target or ():
        rule_set.variable(name)
    numbers = {arguments.weight, arguments.offset} - {None, *(v.name for v in rule_set.variables)}
    variables = [*rule_set.variables, *map(Variable.real, numbers)]
    table = read_table(arguments.table, inputs.table_options(arguments), variables=variables)

    from psa_jax.learn.calibration import calibrate

    model = inputs.as_model(rule_set, arguments)
    if refit:  # Blanks are summed out under the prior, so the fit needs one already.
        model = _with_new_prior(model, table, arguments)
    result = calibrate(model, table, arguments.target, **_options(arguments, rule_set.rules))
    if arguments.output is not None:
        model = _with_new_prior(result.model, table, arguments) if refit else result.model
        model.save(arguments.output)
    write_lines(repr(result))
    tell(f"Wrote {arguments.output}." if arguments.output else "Nothing was saved: give -o MODEL.")


def rule_keys(words: Iterable[str], rules: Iterable[Rule]) -> list[str | int]:
    """Names of rules, and numbers as positions unless a rule has that name."""
    names = {rule.name for rule in rules}
    return [int(word) if word.isdecimal() and word not in names else word for word in words]


def _options(arguments: argparse.Namespace, rules: tuple[Rule, ...]) -> dict[str, Any]:
    plain = "offset", "l1", "l2", "toward", "max_iterations", "tolerance"
    above, below = (rule_keys(w, rules) for w in (arguments.non_negative, arguments.non_positive))
    for key in set(above) & set(below):
        raise PSAError(f"The rule {key!r} is both --non-negative and --non-positive.")
    return {name: getattr(arguments, name) for name in plain} | {
        "sample_weight": arguments.weight,
        "hessian": not arguments.no_intervals,
        "only": rule_keys(arguments.only, rules) or None,
        "frozen": rule_keys(arguments.frozen, rules),
        "unpenalized": rule_keys(arguments.unpenalized, rules),
        "tied": [rule_keys(group, rules) for group in arguments.tied],
        "signs": dict.fromkeys(above, 1) | dict.fromkeys(below, -1),
    }


def _with_new_prior(model: Model, table: pd.DataFrame, arguments: argparse.Namespace) -> Model:
    from psa_jax.learn.calibration.observations import read_table
    from psa_jax.learn.classifier.prior import fit_prior, is_prior
    from psa_jax.planning import Problem

    bare = model.rule_set.with_tables(t for t in model.tables if not is_prior(t.name))
    rows, _ = read_table(Problem.of(bare), table, arguments.weight, None)
    prior = fit_prior(bare, arguments.target[0], rows.codes.T, rows.weight)
    return inputs.as_model(model.rule_set.with_tables([*bare.tables, *prior]), arguments)
