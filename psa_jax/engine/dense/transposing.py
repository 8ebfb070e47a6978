"""Transposes of high rank in NumPy, whose own crawl when the innermost axes are short."""

from __future__ import annotations

import math

import numpy as np

# A block of this many cells stays in cache while it is rearranged.
_BLOCK = 1 << 14
# Reads and writes are fast in runs of at least this many cells.
_RUN = 64


def contiguous(view: np.ndarray) -> np.ndarray:
    """A transposed view of a contiguous array, copied into its own order."""
    if view.flags.c_contiguous or view.size < 4 * _BLOCK or view.ndim < 3:
        return np.ascontiguousarray(view)
    by_stride = sorted(range(view.ndim), key=lambda axis: view.strides[axis])
    if by_stride[0] == view.ndim - 1 and view.shape[-1] >= _RUN:
        return np.ascontiguousarray(view)
    source = view.transpose(by_stride[::-1]).reshape(-1)

    # A block takes in the innermost axes of the source and then those of the result.
    inner: list[int] = []
    for axes, limit in ((by_stride, _RUN), (range(view.ndim)[::-1], _BLOCK)):
        for axis in axes:
            if axis not in inner and math.prod(view.shape[a] for a in inner) < limit:
                inner.append(axis)
    inner.sort()
    outer = [axis for axis in by_stride[::-1] if axis not in inner]
    if math.prod(view.shape[axis] for axis in inner) > 64 * _BLOCK:
        return np.ascontiguousarray(view)

    def offsets(axes: list[int]) -> np.ndarray:
        steps = np.ix_(
            *(np.arange(view.shape[a]) * (view.strides[a] // view.itemsize) for a in axes)
        )
        return np.asarray(sum(steps, np.zeros((), np.intp)))

    result = np.empty(view.shape, view.dtype)
    blocks, within = result.transpose(outer + inner), offsets(inner)
    for place, start in np.ndenumerate(offsets(outer)):
        blocks[place] = source[start:].take(within, mode="wrap")
    return result
