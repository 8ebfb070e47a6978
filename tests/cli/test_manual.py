import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_manual_shows_real_output(psa, monkeypatch):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    examples = re.findall(r"^\$ psa (.*?)\n(.*?)```", page, re.MULTILINE | re.DOTALL)
    assert examples
    for command, output in examples:
        assert psa(*shlex.split(command)) == (0, output, "")
