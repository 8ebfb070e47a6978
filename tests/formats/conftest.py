from pathlib import Path

import pytest

from psa_jax import ParseError
from psa_jax.formats import read_rule_set


@pytest.fixture
def samples():
    return Path(__file__).with_name("samples")


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to a file with the given name."""

    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def refused(file):
    """Check the message and the place of the error for a text in which § marks the fault."""

    def check(name, marked, message, read=read_rule_set):
        before = marked[: marked.index("§")].split("\n")
        line, column = len(before), len(before[-1]) + 1
        with pytest.raises(ParseError, match=message) as caught:
            read(file(name, marked.replace("§", "")))
        assert (caught.value.line, caught.value.column) == (line, column)
        assert f"{name}, line {line}, column {column}: " in str(caught.value)

    return check
