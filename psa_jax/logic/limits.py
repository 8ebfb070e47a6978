"""The sizes past which input is refused. All lie far above what a real model needs."""

MAX_TEXT = 250_000_000
"""Characters of one text."""

MAX_DIGITS = 100
"""Digits of a number."""

MAX_VARIABLES = 1_000_000
"""Variables of a rule set."""

MAX_STATES = 131_072
"""States of one variable."""

MAX_TOTAL_STATES = 10_000_000
"""States of all the variables of a rule set together."""

MAX_TABLE_VARIABLES = 64
"""Variables of one table: the most axes that a NumPy array can have."""

MAX_SPREAD_ENTRIES = 50_000_000
"""Entries of a table once the rules' thresholds have divided the intervals of its variables."""

MAX_DEPTH = 128
"""Levels of operators inside one another. A chain of one operator is one level, a lone `~` none."""

MAX_PENDING = 50_000
"""Brackets and operators that are open at one place in a line."""

MAX_SIZE = 2_000_000
"""Names, values and operators of one formula."""

MAX_GROUND_SIZE = 10_000_000
"""The same, of all the formulas that the templates of a rule set are grounded to."""

MAX_TERMS = 200_000
"""Terms that arise when the arithmetic of one comparison is multiplied out."""

MAX_DEGREE = 128
"""Variables in one such term, with repeats."""

MAX_COEFFICIENT_BITS = 8_192
"""Bits of the coefficient of one such term."""
