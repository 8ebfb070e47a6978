"""The `psa` command. Help and usage errors import neither JAX nor NumPy.

A subcommand is a module with `add_parser` and `run`, which imports what it needs when it runs.
"""

from psa_jax.cli.program import main

__all__ = ["main"]
