def test_the_intercept_names_the_target(psa, policy, table, loans, tmp_path):
    held, train, page = table(loans[:100]), table(loans[100:], "train.csv"), tmp_path / "page.html"
    assert psa("report", policy, held, "--train", train, "-o", page)[:2] == (0, "")
    text = page.read_text("utf-8")
    assert "Rule model of default" in text
    assert "100 held-out rows" in text


def test_standard_output_suits_any_encoding(psa, model):
    outcome = psa("report", model("0.3: größe"))
    assert outcome.out.isascii()
    assert "gr&#246;&#223;e" in outcome.out


def test_mistakes(psa, policy, table):
    assert (
        "no column 'default'" in psa("report", policy, table("age,home,default\n3,own,\n")).mistake
    )
    assert "also an input" in psa("report", policy, "-o", policy).mistake
    assert "must end in .html" in psa("report", policy, "-o", "other.psa").mistake
