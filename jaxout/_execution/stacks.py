"""Applying a function of one series to a stack of any size, wherever the stack lives."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxout._core import AnyArray, in_transformation
from jaxout._execution.compile import compiled
from jaxout._execution.frames import map_windows
from jaxout._execution.threads import VALUES_PER_CALL, in_threads, on_host_cpu
from jaxout._execution.tiles import TILE, map_rows

R = TypeVar("R")


def map_series(
    function: Callable[..., R],
    stacks: Sequence[AnyArray],
    *shared: Any,
    leading: int | None = None,
) -> R:
    """Compile `function(*one_row_of_each_stack, *shared)` and apply it to every series.

    The first `leading` axes of every stack index the series; by default, all but the last axis
    of the first stack. `function` must be the same object at each call, or it is compiled again.
    Arrays in `shared` are traced and the rest is static. A large stack on the host, memory-mapped
    or not, goes through in pieces on all cores, and a sharded stack stays sharded.
    """
    first = stacks[0]
    leading = first.ndim - 1 if leading is None else leading
    if in_transformation():
        return _whole(function, stacks, shared, leading)
    large = first.size > VALUES_PER_CALL // 2 and math.prod(first.shape[:leading]) > 1
    if large and isinstance(first, np.ndarray):
        return _in_threads(function, stacks, shared, leading)
    if large and on_host_cpu(first):
        return jax.device_put(_in_threads(function, stacks, shared, leading), first.device)
    return _whole(function, stacks, shared, leading)


def _mapped(function: Callable[..., R], stacks: Sequence[Any], shared: Any, leading: int) -> R:
    shape = stacks[0].shape[:leading]
    rows = [stack.reshape(math.prod(shape), *stack.shape[leading:]) for stack in stacks]
    outputs = map_rows(lambda *row: function(*row, *shared), *rows)
    return jax.tree.map(lambda output: output.reshape(shape + output.shape[1:]), outputs)


_whole = compiled(_mapped)


def _in_threads(function: Callable[..., R], stacks: Sequence[Any], shared: Any, leading: int) -> R:
    stacks = [np.asarray(stack) for stack in stacks]
    first = stacks[0]
    shape, row_size = first.shape[:leading], math.prod(first.shape[leading:])
    plain_rows = len(stacks) == 1 and first.ndim == leading + 1 and first.flags.c_contiguous
    if plain_rows and row_size > TILE // 2 and on_host_cpu(first):
        return map_windows(function, first.reshape(-1), shape, row_size, row_size, *shared)

    def run(rows: slice) -> R:
        where = rows if leading == 1 else np.unravel_index(range(rows.start, rows.stop), shape)
        return _whole(function, [stack[where] for stack in stacks], shared, 1)

    return in_threads(run, shape, row_size)
