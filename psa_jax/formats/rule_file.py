"""Rule files, which hold the text of the rule language."""

from __future__ import annotations

from psa_jax.formats.source import Source
from psa_jax.logic import RuleSet, parse_rules


def read_psa(source: Source) -> RuleSet:
    """Read a rule file."""
    if not source.text:
        source.tolerate(None, "The file is empty, and so is the model.")
    return parse_rules(source.text, source.name)


def write_psa(rule_set: RuleSet) -> str:
    """Write a rule file."""
    return f"{rule_set}\n"
