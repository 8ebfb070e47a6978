"""Loading late what only some uses need: the libraries of extras, and a package's own names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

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


def on_first_use(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's `__getattr__`. `homes` gives the module of each name, or the name of a module."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = import_module(f"{package}.{homes[name]}")
        value = home if homes[name] == name else getattr(home, name)
        setattr(import_module(package), name, value)
        return value

    return load
