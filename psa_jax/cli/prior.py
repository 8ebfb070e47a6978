"""Rule files from `psa fit` whose prior an edit has left behind.

The prior's tables have an entry for each interval of a real variable. A threshold that is added or
dropped changes the intervals, and the file then no longer loads as it stands.
"""

from __future__ import annotations

import re

from psa_jax.errors import ParseError
from psa_jax.formats import read_rule_set
from psa_jax.formats.disk import extension
from psa_jax.formats.source import Source
from psa_jax.logic import RuleSet, parse_rules

_PRIOR_LINE = re.compile(r"^[ \t]*\[prior(?: [^]\n]*)?\][ \t]*table\b.*", re.MULTILINE)


def read_edited(path: str) -> tuple[RuleSet, ParseError | None]:
    """The rules of a file. If only its prior is at fault, the rest and that fault."""
    try:
        return read_rule_set(path), None
    except ParseError as error:
        if extension(path) != ".psa":
            raise
        text, priors = _PRIOR_LINE.subn("", Source.read(path).text)
        if not priors:
            raise
        return parse_rules(text, path), error


def read_current(path: str) -> RuleSet:
    """The rules of a file, or an error that says how to mend a stale prior."""
    rule_set, stale = read_edited(path)
    if stale is not None:
        hint = "The prior does not fit the edited rules. 'psa calibrate --target' fits a new one."
        raise ParseError(f"{stale}\n{hint}", stale.line, stale.column)
    return rule_set
