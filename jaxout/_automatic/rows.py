"""Stored output in one form: values, with durations and lengths where there are any."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxout._automatic.blocks import (
    BLOCKS,
    block_size,
    durations,
    standard_width,
    summarize,
    summarize_start,
    traced_block_size,
)
from jaxout._automatic.run import Run
from jaxout._core import (
    AnyArray,
    Data,
    as_floats,
    as_numbers,
    check_count,
    gaps,
    in_transformation,
    is_frame,
    is_ragged,
    is_traced,
    namespace,
    precision_for,
    warn,
)
from jaxout._execution import VALUES_PER_CALL, compiled, in_threads, map_series, on_host_cpu
from jaxout._numerics import Blocks, summarize_rows

R = TypeVar("R")


class Rows(NamedTuple):
    """Series along the last axis of `y`, of which the first `n` values count if `n` is given."""

    y: AnyArray
    elapsed: AnyArray | None
    n: AnyArray | None


def _padded(arrays: Sequence[AnyArray], width: int, on_device: bool) -> AnyArray:
    if is_traced(arrays):
        return jnp.stack([jnp.pad(row, (0, width - len(row))) for row in arrays])
    stack = np.zeros((len(arrays), width), np.result_type(*(row.dtype for row in arrays)))
    for target, row in zip(stack, arrays, strict=True):
        target[: len(row)] = row
    if not on_device:
        return stack
    with precision_for(stack.dtype):
        return jnp.asarray(stack)


def rectangular(y: Data, times: Data, lengths: Data, axis: int | None) -> tuple[Data, Data, Data]:
    """Pad a list of unequal series, and of their times. Anything else is left as it is."""
    if not is_ragged(y):
        return y, times, lengths
    if lengths is not None or axis not in (None, -1, 1):
        raise ValueError("lengths= and axis= do not apply to a list of unequal series.")
    lengths = np.array([len(row) for row in y])
    width = standard_width(int(lengths.max()))
    if times is not None:
        matched = len(times) == len(y) and all(np.ndim(row) == 1 for row in times)
        extra = {len(t) - len(row) for t, row in zip(times, y, strict=True)} if matched else None
        if extra not in ({0}, {1}):
            raise ValueError(
                "times must be a list with an array for each series, all of the series' own "
                "length or all one longer."
            )
        times = _padded([as_numbers("times", row) for row in times], width + extra.pop(), False)
    arrays = [as_floats("y", row) for row in y]
    return _padded(arrays, width, isinstance(y[0], jax.Array)), times, lengths


def check_pooled(y: Data, axis: int | None) -> None:
    """Catch a stack of runs that is empty, or that looks as if time came first."""
    shape = () if is_frame(y) else tuple(getattr(y, "shape", ()))
    if len(shape) < 2:
        return
    runs = shape[-2] if axis is None or axis % len(shape) == len(shape) - 1 else shape[-1]
    if runs == 0:
        raise ValueError(f"pool=True needs at least one run, got y of shape {shape}.")
    if axis is None and runs > 10 * shape[-1]:
        warn(
            f"y is read as {runs:,} independent runs of {shape[-1]:,} observations. If each "
            f"column is a run, pass axis={len(shape) - 2}; if it is meant so, pass axis=-1."
        )


def _checked_lengths(lengths: Data, shape: tuple[int, ...]) -> AnyArray:
    xp = namespace(lengths)
    lengths = xp.asarray(lengths)
    if lengths.shape not in ((), shape[:-1]):
        raise ValueError(
            f"lengths must have one entry for each series, shape {shape[:-1]}; got {lengths.shape}."
        )
    if xp is np and (
        lengths.dtype.kind not in "iuf"
        or not np.all((lengths >= 0) & (lengths <= shape[-1]) & (lengths == np.round(lengths)))
    ):
        raise ValueError(f"lengths must be whole numbers from 0 to {shape[-1]}, the rows' width.")
    return xp.broadcast_to(xp.clip(lengths, 0, shape[-1]).astype(np.int32), shape[:-1])


def _elapsed(times: AnyArray, y: AnyArray, n: AnyArray | None) -> AnyArray:
    width = y.shape[-1]
    if times.shape[-1] not in (width, width + 1) or times.shape[:-1] not in ((), y.shape[:-1]):
        raise ValueError(
            f"times must hold {width + 1} values for each series, or one such row for all, so "
            f"that y[i] holds from times[i] to times[i + 1]; got shape {times.shape} for y of "
            f"shape {y.shape}. With {width} values, the last of y has no duration."
        )
    xp = np if isinstance(times, np.ndarray) and not is_traced(n) else jnp
    elapsed = gaps(times[..., 1:], times[..., :-1], y.dtype)
    if times.shape[-1] == width:
        elapsed = xp.concatenate([elapsed, xp.zeros(times[..., :1].shape, y.dtype)], axis=-1)
        if n is not None:
            elapsed = xp.where(np.arange(width) < n[..., None] - 1, elapsed, 0)
    return xp.broadcast_to(elapsed, y.shape)


def read_rows(y: AnyArray, times: AnyArray | None, lengths: Data, warmup: int | None) -> Rows:
    """Check the arguments that describe the data, and drop a fixed warm-up."""
    if y.ndim == 1 and not in_transformation() and on_host_cpu(y):
        y, times = np.asarray(y), None if times is None else np.asarray(times)
    n = None if lengths is None else _checked_lengths(lengths, y.shape)
    elapsed = None if times is None else _elapsed(times, y, n)
    if warmup is None or check_count("warmup", warmup, minimum=0) == 0:
        return Rows(y, elapsed, n)
    longest = y.shape[-1] if n is None or is_traced(n) else int(np.max(n, initial=0))
    if warmup >= longest:
        raise ValueError(f"warmup={warmup} leaves nothing of {longest} observations.")
    kept = np.s_[..., int(warmup) :]
    # A length that goes negative still tells how many observations were given.
    return Rows(
        y[kept], None if elapsed is None else elapsed[kept], n if n is None else n - kept[1].start
    )


def in_standard_width(rows: Rows) -> Rows:
    """One series outside any transformation, padded so that its length compiles nothing new."""
    if rows.y.ndim > 1 or in_transformation():
        return rows
    n = len(rows.y) if rows.n is None else int(rows.n)

    def pad(series: AnyArray) -> AnyArray:
        padded = np.zeros(standard_width(n), series.dtype)
        if isinstance(series, jax.Array):
            return jnp.pad(series[:n], (0, len(padded) - n))
        padded[:n] = series[:n]
        return padded

    return Rows(
        pad(rows.y), None if rows.elapsed is None else pad(rows.elapsed), np.asarray(n, np.int32)
    )


def run_of(rows: Rows) -> Run:
    """The summary of one series."""
    y = jnp.asarray(rows.y)
    weights = None if rows.elapsed is None else durations(jnp.asarray(rows.elapsed))
    if rows.n is None:
        return Run(summarize(y, weights), jnp.int32(block_size(len(y))), jnp.int32(len(y)))
    size = traced_block_size(jnp.maximum(rows.n, 0))
    return Run(summarize_start(y, weights, jnp.asarray(rows.n), size), size, jnp.asarray(rows.n))


def run_of_single(rows: Rows) -> Run:
    """The summary of one series outside any transformation, with few compilations in all."""
    n = len(rows.y) if rows.n is None else int(rows.n)
    if n <= VALUES_PER_CALL or isinstance(rows.y, jax.Array):
        return _compiled_run(in_standard_width(rows))
    # A long series on the host goes a few blocks at a time, so that it is never copied whole.
    size = block_size(n)

    def piece(blocks: slice) -> Blocks:
        lengths = np.clip(n - size * np.arange(blocks.start, blocks.stop), 0, size).astype(np.int32)

        def as_rows(series: AnyArray) -> np.ndarray:
            part = np.asarray(series[:n][blocks.start * size : blocks.stop * size])
            missing = len(lengths) * size - len(part)
            return (np.pad(part, (0, missing)) if missing else part).reshape(-1, size)

        return _of_piece(*jax.tree.map(as_rows, (rows.y, rows.elapsed)), lengths)

    table = in_threads(piece, (-(-n // size),), size)
    padded = table.map(lambda field: np.pad(field, (0, BLOCKS - len(field))))
    return Run(padded, np.int32(size), np.asarray(n, np.int32 if n < 2**31 - size else np.int64))


_compiled_run = compiled(run_of)


@compiled
def _of_piece(y: Array, elapsed: Array | None, lengths: Array) -> Blocks:
    return summarize_rows(y, None if elapsed is None else durations(elapsed), lengths)


def map_leading(function: Callable[..., R], stacks: Any, leading: int, *shared: Any) -> R:
    """`map_series` for a pytree of stacks."""
    leaves, structure = jax.tree.flatten(stacks)
    return map_series(_of_leaves, leaves, (function, structure, shared), leading=leading)


def _of_leaves(*arguments: Any) -> Any:
    *leaves, (function, structure, shared) = arguments
    return function(structure.unflatten(leaves), *shared)
