"""The kinds of node in a formula, and how tightly each binds."""

NAMES = frozenset({"var", "word"})
"""A `var` is a variable. A `word` was written bare, so next to `==` or `!=` it may be a state."""

ARITHMETIC = frozenset({"+", "*", "-"})
"""Sum, product and sign: `a - b` is the sum of `a` and `-b`."""

COMPARISONS = frozenset({"==", "!=", "<", "<=", ">", ">="})
MEMBERSHIPS = frozenset({"in", "not in"})
COUNTS = frozenset({"exactly", "at_most", "at_least"})
CONNECTIVES = frozenset({"~", "&", "^", "|", "->", "<->"})

QUANTIFIERS = frozenset({"forall", "exists"})
"""These and `atom`, a predicate with its arguments, are gone once a formula is grounded."""

TERMS = NAMES | ARITHMETIC | {"value"}
"""What may stand for a number or a state. Every other node is true or false."""

ASSOCIATIVE = frozenset({"&", "^", "|", "<->", "+", "*"})

_LOOSEST_FIRST = (
    QUANTIFIERS,
    {"<->"},
    {"->"},
    {"|"},
    {"^"},
    {"&"},
    {"~"},
    COMPARISONS | MEMBERSHIPS,
    {"+"},
    {"*"},
    {"-"},
    NAMES | COUNTS | {"value", "atom"},
)
PRECEDENCE = {operator: rank for rank, group in enumerate(_LOOSEST_FIRST) for operator in group}
