"""The names that users are promised. To add some, run this file and commit the new list."""

import argparse
import dataclasses
import inspect
from importlib import import_module
from pathlib import Path

import psa_jax as psa
from psa_jax.cli.program import _parser

PINNED = Path(__file__).with_name("public_names.txt")
MODULES = ["", ".algebra", ".formats", ".formats.tables", ".logic", ".nn"]
INTERNAL = {"layout", "form"}
# Users read these and do not make them.
RESULTS = {"Audit", "Calibration", "Explanation", "MinedRules", "Plan", "Scorecard"}


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("psa_jax")


def arguments(name, function):
    """A line for each argument, so that a new one changes no line of the old."""
    yield name
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{position}: "
        bare = parameter.replace(annotation=parameter.empty)
        if parameter.name != "self":
            yield f"{name}({place}{bare})"


def members(name, cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = {member for base in cls.__mro__ if is_ours(base) for member in vars(base)}
    constructs = (
        cls.__name__ not in RESULTS and inspect.isfunction(cls.__init__) and is_ours(cls.__init__)
    )
    yield from arguments(name, cls.__init__) if constructs else [name]
    for member in sorted({*own, *fields} - INTERNAL):
        value = getattr(cls, member, None)
        if not member.startswith(("_", "tree_", "set_")) or member == "__call__":
            is_method = inspect.isroutine(value) and callable(value) and is_ours(value)
            yield from arguments(f"{name}.{member}", value) if is_method else [f"{name}.{member}"]


def public_names():
    seen = set()
    yield psa.nn.__name__
    for module in (import_module(f"psa_jax{suffix}") for suffix in MODULES):
        for short in module.__all__:
            name, thing = f"{module.__name__}.{short}", getattr(module, short)
            if inspect.ismodule(thing) or thing in seen:
                yield name
            else:
                yield from (
                    members(name, thing) if inspect.isclass(thing) else arguments(name, thing)
                )
            seen.add(thing)
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            yield from (
                f"psa {command} {word}" for word in action.option_strings or [action.metavar]
            )


def test_the_public_names_are_those_pinned():
    pinned, found = set(PINNED.read_text("utf-8").splitlines()), set(public_names())
    assert not pinned - found, "These were promised."
    assert not found - pinned, "These are new: pin them, or make them private."


def test_the_reference_has_every_public_name():
    page = (PINNED.parents[1] / "docs" / "api.md").read_text("utf-8")
    for suffix in MODULES:
        for short in set(import_module(f"psa_jax{suffix}").__all__) - {"algebra"}:
            assert f".{short}\n" in page


if __name__ == "__main__":
    old = PINNED.read_text("utf-8").splitlines() if PINNED.exists() else []
    PINNED.write_text(
        "".join(f"{line}\n" for line in dict.fromkeys([*old, *public_names()])), "utf-8"
    )
