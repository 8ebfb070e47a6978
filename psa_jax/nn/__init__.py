"""Rules as a layer of a Flax network."""

from psa_jax.extras import require

require("flax", "nn", "psa_jax.nn")

from psa_jax.nn.layer import ReasoningLayer  # noqa: E402

__all__ = ["ReasoningLayer"]
