"""The benchmarks' own code, which needs no peer to load."""

import pytest

from benchmarks.__main__ import SUITES, main


@pytest.mark.parametrize("suite", SUITES)
def test_each_suite_loads(suite, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([suite, "--help"])
    assert "usage" in capsys.readouterr().out
