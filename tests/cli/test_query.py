import pytest


def test_probability(psa, lawn):
    assert psa("query", lawn, "rain ^ wet", "--json").json == {
        "probability": pytest.approx(0.76 / 1.84, abs=1e-14)
    }
    code, out, err = psa("query", lawn, "wet", "--given", "sky=a=b")
    assert (code, out.split()[-2:], err) == (0, ["probability", "0.9"], "")


def test_evidence_from_a_file_and_the_line_together(psa, lawn, tmp_path):
    case = tmp_path / "case.json"
    case.write_text('{"wet": true}')
    outcome = psa("query", lawn, "rain", "--evidence", case, "--given=sky=clear", "--json")
    assert outcome.json["probability"] == pytest.approx(0.18 / 0.9)
    code, _, err = psa("query", lawn, "rain", "--evidence", case, "--given", "wet=no")
    assert code == 2
    assert "observed twice" in err


def test_real_values_and_tiny_probabilities(psa, model):
    path = model("var age real\nlogit -2000: age < 25 -> old")
    assert psa("query", path, "old", "--given", "age=24.5").out.split()[-1] == "2.57654e-869"
    assert psa("query", path, "old", "--given", "age=25").out.split()[-1] == "0.5"


def test_impossible_evidence_is_a_mistake(psa, lawn):
    code, out, err = psa("query", lawn, "wet", "--given", "sky=a=b", "--given", "rain=0", "--json")
    assert (code, out) == (2, "")
    assert all(word in err for word in ("evidence is impossible", "[dark]", "observed rain"))
