import json


def test_errors_exit_1(psa, model):
    rules = model("hard: a\nhard: ~a")
    assert psa("check", rules).code == 1
    outcome = psa("check", rules, "--json")
    assert (outcome.code, json.loads(outcome.out)["findings"][0]["kind"]) == (1, "contradiction")


def test_warnings_exit_1_only_if_strict(psa, policy, table):
    rows = table("age,home,default\n17,own,no\n")
    outcome = psa("check", policy, rows)
    assert outcome.code == 0
    assert "Broken by 1 row" in outcome.out
    assert psa("check", policy, rows, "--strict").code == 1
    assert psa("check", policy, "--strict").code == 0
