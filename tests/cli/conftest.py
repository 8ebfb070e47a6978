import io
import json
from typing import NamedTuple

import numpy as np
import pandas as pd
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

    @property
    def frame(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    @property
    def mistake(self):
        """The one message of a command that was refused."""
        assert (self.code, self.out, f"\n{self.err}".count("\npsa: ")) == (2, "", 1), self.err
        return self.err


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


@pytest.fixture
def table(tmp_path):
    """Write a table from its text, or from a data frame."""

    def write(content, name="table.csv"):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def policy(model):
    """A model of `default` with a real input, a category and a hard rule."""
    return model(
        "var age real\nvar home in {own, rent}\n[intercept] logit -2: default\n"
        "[young] logit 1.5: age < 25 -> default\n[owner] logit 1: home == own -> ~default\n"
        "[adult] hard: age < 18 -> home == rent"
    )


@pytest.fixture
def loans():
    """Rows in which young renters mostly default."""
    random = np.random.default_rng(0)
    age, home = random.integers(18, 60, 400), random.choice(["own", "rent"], 400)
    risk = np.where((age < 35) & (home == "rent"), 0.9, 0.1)
    default = np.where(random.random(400) < risk, "Yes", "No")
    return pd.DataFrame({"age": age, "home": home, "default": default})
