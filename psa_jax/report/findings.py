"""An audit as people read it."""

from __future__ import annotations

from dataclasses import replace

from psa_jax.learn.audit import Audit
from psa_jax.learn.audit.findings import some_of
from psa_jax.logic.spelling import write_name


def condensed(audit: Audit) -> Audit:
    """With one note for all unused variables, since a fitted model declares every column.

    >>> from psa_jax import check, parse
    >>> [f.message for f in condensed(check(parse("var a, b real"))).findings]
    ['No rule or table depends on a, b.']
    """
    unused = [finding for finding in audit.findings if finding.kind == "unused"]
    if not unused:
        return audit
    names = tuple(name for finding in unused for name in finding.variables)
    message = f"No rule or table depends on {some_of(list(map(write_name, names)))}."
    others = (finding for finding in audit.findings if finding.kind != "unused")
    return replace(audit, findings=(*others, replace(unused[0], message=message, variables=names)))
