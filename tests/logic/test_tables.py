import pickle

import numpy as np
import pytest

from psa_jax.errors import ModelError
from psa_jax.logic import RuleSet, Table, Variable, parse_rules


def test_the_last_variable_runs_fastest():
    (table,) = parse_rules("table a, n: 1 2 3, 4 5 6 # note\nvar n in 0..2").tables
    assert table.values.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_tables_are_printed_without_loss():
    values = np.random.default_rng(0).random((3, 2)).T ** 300
    tables = [Table(["a", "n"], values), Table([], 2.5, name="constant")]
    rules = RuleSet([], [Variable.integer("n", 0, 2)], tables)
    again = parse_rules(str(rules))
    assert again == rules
    np.testing.assert_array_equal(again.tables[0].values, values)


def test_a_table_is_a_frozen_copy():
    values = np.array([-0.0, 2.0])
    table = Table(["a"], values)
    values[1] = 3
    assert {table} == {Table(["a"], [0, 2])}
    for copy in (table, pickle.loads(pickle.dumps(table))):
        with pytest.raises(ValueError, match="read-only"):
            copy.values[0] = 1


@pytest.mark.parametrize(
    ("variables", "values", "says"),
    [
        (["a", "b"], [[1, 1], [-1, 1]], r"-1.0 at \[1, 0\]"),
        (["a"], [1, np.nan], r"nan at \[1\]"),
        ([], np.inf, "finite"),
        (["a"], ["1", "2"], "real numbers"),
        (["a"], [1j, 2], "real numbers"),
        (["a", "b"], [[1, 2], [3]], "rectangular"),
        (["a", "b"], [1, 2, 3, 4], "2 axes"),
        (["a", "a"], np.ones((2, 2)), "more than once"),
        (["a"], [1, 2, 3], r"give \(2,\)"),
    ],
)
def test_bad_tables(variables, values, says):
    with pytest.raises(ModelError, match=says):
        RuleSet(tables=[Table(variables, values)])
