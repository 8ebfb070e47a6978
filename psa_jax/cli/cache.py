"""JAX's persistent cache of compiled kernels, which the command line turns on for itself."""

from __future__ import annotations

import os
from pathlib import Path


def keep_compiled_kernels() -> None:
    """Choose a cache folder before JAX is imported, unless the user has chosen otherwise.

    The folder holds machine code, so it is used only if no other user can write to it.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "psa_jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return
    private = not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )
    if private and os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
