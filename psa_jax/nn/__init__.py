"""Exact reasoning as a layer of a Flax network. Needs the `nn` extra."""

from importlib.util import find_spec

if find_spec("flax") is None:
    raise ModuleNotFoundError(
        'psa_jax.nn needs Flax. Install the extra "nn", for example: pip install ".[nn]"',
        name="flax",
    )

from psa_jax.nn.layer import ReasoningLayer

__all__ = ["ReasoningLayer"]
