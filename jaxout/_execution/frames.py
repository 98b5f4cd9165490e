"""Overlapping frames of one long array, each small enough for a core's cache."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxout._execution.compile import WIDE_VECTORS, compiled
from jaxout._execution.threads import in_threads

R = TypeVar("R")

_ALIGNMENT = 64  # bytes; JAX reads an array in place only if it starts on such a boundary


@functools.partial(compiled, compiler_options=WIDE_VECTORS)
def _each_window(
    function: Callable[..., R],
    span: Array,
    starts: Int[Array, " k"],
    spare: Float[Array, "2 width"],
    shared: Any,
) -> R:
    """A negative start stands for that row of `spare`."""

    def one(start: Array) -> R:
        window = lax.cond(
            start < 0,
            lambda: spare[start],
            lambda: lax.dynamic_slice_in_dim(span, start, spare.shape[1]),
        )
        return function(window, *shared)

    return lax.map(one, starts)


def map_windows(
    function: Callable[..., R],
    values: Float[np.ndarray, " n"],
    shape: Sequence[int],
    hop: int,
    width: int,
    *shared: Any,
) -> R:
    """`function(values[i * hop :][:width], *shared)` for as many i as fill `shape`, on a CPU.

    Copying costs as much as the lighter estimators do, so each piece begins at an aligned address.
    The first and last window, which an aligned piece may not reach, go beside it. Several
    windows must be at least 64 bytes apart.
    """
    slack, last = _ALIGNMENT // values.itemsize, (math.prod(shape) - 1) * hop
    spare = np.stack([values[:width], values[last : last + width]])
    aligned = -values.ctypes.data % _ALIGNMENT // values.itemsize

    def run(rows: slice) -> R:
        starts = np.arange(rows.start, rows.stop) * hop
        length = min(int(starts[-1] - starts[0]) + width + slack, len(values))
        begin = min(max(starts[0], aligned), len(values) - length)
        if begin >= aligned:
            begin -= (begin - aligned) % slack
        places = np.where(starts == 0, -2, np.where(starts == last, -1, starts - begin))
        span = values[begin : begin + length]
        return _each_window(function, span, places.astype(np.int32), spare, shared)

    return in_threads(run, shape, hop)
