"""What importing costs, and what happens without an extra."""

import subprocess
import sys

import pytest

import psa_jax as psa


def loaded_by(code):
    program = f"import sys, psa_jax as psa; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", program], text=True).split())


def test_heavy_libraries_load_only_when_they_are_used():
    assert not loaded_by("pass") & {"jax", "numpy", "networkx", "lark"}
    heavy = {"flax", "optax", "orbax", "pandas", "pyarrow", "sklearn", "jinja2", "rich"}
    assert not loaded_by("psa.parse('0.9: a').marginals()") & heavy


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("flax", "nn", lambda: psa.__getattr__("nn")),
        (
            "orbax.checkpoint",
            "checkpoint",
            lambda: psa.calibrate(psa.parse("0.5: a"), {"a": [1, 0]}, checkpoint="unused"),
        ),
    ],
)
def test_a_missing_extra_is_named(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "psa_jax.nn", raising=False)
    with pytest.raises(psa.MissingExtraError, match=rf"\.\[{extra}\]"):
        use()


def test_help_and_a_star_import_need_no_extra():
    code = "sys.modules['flax'] = None; import pydoc; pydoc.render_doc(psa); from psa_jax import *"
    assert "psa_jax.model" in loaded_by(code)
