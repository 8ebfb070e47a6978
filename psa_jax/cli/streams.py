"""Results to standard output, and all else to standard error."""

from __future__ import annotations

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from psa_jax.errors import FileError


def write(text: str) -> None:
    """Write results. Raises BrokenPipeError if nobody reads them any more."""
    try:
        _send(sys.stdout, text)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FileError(f"Cannot write the output: {error.strerror or error}.") from None


def write_lines(text: str) -> None:
    """Write lines of results that hold users' names."""
    write("".join(f"{printable(line, sys.stdout)}\n" for line in text.split("\n")))


def write_json(result: dict[str, Any]) -> None:
    """Write one line of strict JSON, in ASCII."""
    with all_digits():
        write(json.dumps(result, allow_nan=False) + "\n")


def tell(message: str) -> None:
    """Write a warning or an error, if standard error can be written."""
    with contextlib.suppress(OSError):
        lines = [printable(line, sys.stderr) for line in message.split("\n")]
        _send(sys.stderr, "psa: " + "\n".join(lines) + "\n")


def printable(text: str, stream: TextIO | None) -> str:
    """Escape control characters, which a terminal would obey, and what the stream cannot encode."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() or c in "\u200c\u200d" else repr(c)[1:-1] for c in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


@contextlib.contextmanager
def all_digits() -> Iterator[None]:
    """Lift Python's limit of 4,300 digits on printing an integer, which exact counts can pass."""
    limit = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)
    try:
        yield
    finally:
        sys.set_int_max_str_digits(limit)


def _send(stream: TextIO | None, text: str) -> None:
    if stream is None:
        raise BrokenPipeError
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        # Python would try the unwritten rest again at exit, and complain.
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
