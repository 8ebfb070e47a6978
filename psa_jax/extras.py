"""Libraries that only some uses need."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType

from psa_jax.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or say which extra of this package brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{purpose} needs {error.name}, from the extra '{extra}'. "
            f"In a checkout of psa_jax, run: pip install '.[{extra}]'",
            name=error.name,
        ) from None
