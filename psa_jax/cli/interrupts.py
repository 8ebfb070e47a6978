"""Ctrl-C, wherever it lands."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

INTERRUPTED = 130


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """End the process quietly on Ctrl-C, once the body has unwound and cleaned up.

    Catching KeyboardInterrupt is not enough. An extension module that is loading turns it into an
    ImportError, JAX's garbage collection hook swallows it, and at exit JAX waits for running work.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, outer_hook = False, sys.unraisablehook

    def interrupt(*_: object) -> None:
        nonlocal pressed
        if pressed:
            os._exit(INTERRUPTED)
        pressed = True
        raise KeyboardInterrupt

    def swallowed(event: Any) -> None:
        if pressed:
            os._exit(INTERRUPTED)
        outer_hook(event)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = swallowed
    try:
        yield
    finally:
        if pressed:
            os._exit(INTERRUPTED)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = outer_hook
