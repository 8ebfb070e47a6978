"""Asking XLA's CPU back end to emit a loop as one native function.

Otherwise it compiles a kernel for each operation in the loop, and dispatches them at every step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

# The request is internal to XLA, so it is made only up to the newest version that the tests have
# run on. Later ones give the same results, more slowly.
NATIVE_LOOP = jax.__version_info__ < (0, 13)

T = TypeVar("T")


def call_natively(loop: Callable[..., T], count: int, *arguments: Any) -> T:
    """`loop(count, *arguments)`, inside a trace.

    The results must come straight out of a loop of `count` steps, and not all be empty. It must
    hold no reduction or scatter. XLA fails to compile anything else this way, at some sizes.
    """

    # XLA aborts the process if an argument is unused. So the count seems to depend on them all,
    # and the barrier keeps XLA from seeing through it, or from folding constants into the loop.
    def using_all(count: Array, *arguments: Any) -> T:
        never = lax.lt(count, np.int32(0))
        for array in jax.tree.leaves(arguments):
            if array.size:
                first = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim).reshape(())
                flag = lax.bitwise_and(never, lax.eq(first, np.zeros((), array.dtype)))
                count = lax.add(count, flag.astype(np.int32))
        return loop(count, *arguments)

    results = jax.jit(using_all)(*lax.optimization_barrier((np.int32(count), *arguments)))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
