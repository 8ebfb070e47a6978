"""Data tables: CSV, TSV, Parquet, xlsx and data frames, read whole or in chunks, and written.

Arrow loads with the first function that needs it, and JAX not at all.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from psa_jax.formats.tables.options import TableOptions

if TYPE_CHECKING:
    from psa_jax.formats.tables.chunks import Chunk, read_chunks
    from psa_jax.formats.tables.frames import read_table
    from psa_jax.formats.tables.writing import table_writer

__all__ = ["Chunk", "TableOptions", "read_chunks", "read_table", "table_writer"]

_HOMES = {
    "Chunk": "chunks",
    "read_chunks": "chunks",
    "read_table": "frames",
    "table_writer": "writing",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
