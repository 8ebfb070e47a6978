import json
from typing import NamedTuple

import pytest

from psa_jax.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def psa(capsys):
    """Run the command line in this process."""
    return lambda *words: Outcome(main(list(map(str, words))), *capsys.readouterr())


@pytest.fixture
def model(tmp_path):
    """Write a rule file."""

    def write(text):
        path = tmp_path / "model.psa"
        path.write_text(text, "utf-8")
        return path

    return write


@pytest.fixture
def lawn(model):
    """(rain, wet) weigh 0.72 0.72 0.02 0.18 under a clear sky, and 0 0 0.02 0.18 otherwise."""
    return model(
        'var sky in {clear, "a=b"}\n0.9: rain -> wet\n0.2: rain\n[dark] hard: sky == "a=b" -> rain'
    )
