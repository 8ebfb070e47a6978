import csv
import math
from decimal import Decimal

import jax
import numpy as np
import pytest


def test_json_has_what_was_asked_for_in_float64(psa, lawn):
    assert psa("solve", lawn, "--json").json == {"log_z": pytest.approx(math.log(1.84), abs=1e-14)}
    assert not jax.config.jax_enable_x64
    options = ["--marginals", "--count", "--most-probable", "--json"]
    result = psa("solve", lawn, "--given", "wet=no", *options).json
    assert result["log_z"] == pytest.approx(math.log(0.76))
    assert result["count"] == 3
    assert list(result["marginals"]) == ["sky", "rain", "wet"]
    expected = np.array([[0.74, 0.02], [0.72, 0.04], [0.76, 0]]) / 0.76
    np.testing.assert_allclose(list(result["marginals"].values()), expected, atol=1e-14)
    assert result["most_probable"] == {
        "assignment": {"sky": "clear", "rain": False, "wet": False},
        "log_probability": pytest.approx(math.log(0.72 / 0.76)),
    }


def test_tables_show_names_as_text(psa, model):
    path = model("0.75: `[bold]x[/] :smile:`\nvar `\\u001b[2J` real\nhard: `\\u001b[2J` < 1")
    code, out, err = psa("solve", path, "--marginals", "--most-probable", "--count")
    assert (code, err) == (0, "")
    lines = [" ".join(line.replace("\u2588", "").split()) for line in out.splitlines()]
    assert {"Z 1", "count 2", "[bold]x[/] :smile: true 0.75", r"\x1b[2J (-inf, 1)"} <= set(lines)
    assert "\x1b" not in out


def test_z_of_zero_is_an_answer(psa, lawn):
    given = ["--given", "sky=a=b", "--given", "rain=false", "--marginals", "--count"]
    outcome = psa("solve", lawn, *given, "--most-probable", "--json")
    assert outcome.json == {"log_z": None, "marginals": None, "most_probable": None, "count": 0}
    assert "[dark]" in outcome.err
    code, out, _ = psa("solve", lawn, *given)
    assert (code, out.split()[:3]) == (0, ["log", "Z", "-inf"])


def test_count_has_all_its_digits(psa, model):
    path = model("var " + ", ".join(f"v{i}" for i in range(4400)) + " in 0..9")
    assert f'"count": 1{"0" * 4400}}}' in psa("solve", path, "--count", "--json").out


def test_plan_and_budget(psa, model):
    path = model("\n".join(f"0.7: v{i} | v{j}" for i in range(9) for j in range(i)))
    assert psa("solve", path, "--plan", "--json").json["plan"]["width"] == 8
    assert psa("solve", path, "--plan", "--json", "--given", "v0=1").json["plan"]["width"] == 7
    assert "width" in psa("solve", path, "--plan").out
    code, out, err = psa("solve", path, "--memory", "1KB")
    assert (code, out) == (3, "")
    assert "budget is 1.0 KiB" in err


@pytest.mark.parametrize(
    "name",
    [
        "competition/example1",
        "competition/example2",
        "competition/example3",
        "grid/75-10-1-q",
        "grid/90-10-2-q",
        "dqmr/or-60-20-1-UC-40",
        "plan/4step",
    ],
)
def test_published_counts(name, psa, data):
    with open(data / "cnf" / "expected.csv", newline="") as table:
        count = Decimal(dict(csv.reader(table))[f"{name}.cnf"])
    log_z = psa("solve", data / "cnf" / f"{name}.cnf", "--json").json["log_z"]
    assert log_z == (pytest.approx(float(count.ln()), abs=1e-5) if count else None)
