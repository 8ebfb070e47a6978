"""Asking XLA's CPU back end to emit a loop as one native function.

Otherwise it compiles a kernel for each operation in the loop, and dispatches them at every step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

# The request is internal to XLA, so it is made only up to the newest version that the tests have
# run on. Later ones give the same results, more slowly.
NATIVE_LOOP = jax.__version_info__ < (0, 13)

T = TypeVar("T")


def call_natively(loop: Callable[..., T], *arguments: Any) -> T:
    """`loop(*arguments)`, inside a trace.

    The results must come straight out of a loop whose length is one of the arguments, and it must
    hold no reduction or scatter. XLA fails to compile anything else this way, at some sizes.
    """
    # XLA aborts on an argument that it has folded into the loop. The barrier hides constants.
    results = jax.jit(loop)(*lax.optimization_barrier(arguments))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
