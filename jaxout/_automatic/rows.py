"""Stored output in one form: values, with durations and lengths where there are any."""

from typing import NamedTuple

import jax
import numpy as np

from jaxout._automatic.blocks import block_size, summarize, summarize_start, traced_block_size
from jaxout._automatic.run import Run
from jaxout._core import (
    AnyArray,
    Data,
    broadcast_to,
    check_count,
    check_times,
    gaps,
    is_frame,
    is_traced,
    library_of,
    namespace,
    stacked,
    warn,
)
from jaxout._execution import xp


class Rows(NamedTuple):
    """Series along the last axis of `y`, of which the first `n` values count if `n` is given."""

    y: AnyArray
    elapsed: AnyArray | None
    n: AnyArray | None

    def summary(self) -> Run:
        """The blocks of one series."""
        y, elapsed, n = jax.tree.map(xp.asarray, tuple(self))
        if n is not None:
            size = traced_block_size(n)
            return Run(summarize_start(y, elapsed, n, size), size, n)
        size = block_size(len(y))
        count = xp.asarray(len(y), np.int32 if len(y) < 2**31 - size else np.int64)
        return Run(summarize(y, elapsed), xp.asarray(size, np.int32), count)


def read_runs(arguments: dict[str, Data]) -> None:
    """Stack a list of unequal series, in the arguments of an `analyze*` call as they were given."""
    if arguments["pool"]:
        _check_pooled(arguments["y"], arguments["axis"])
    y, times, lengths = stacked(*(arguments[name] for name in ("y", "times", "lengths", "axis")))
    arguments.update(y=y, times=times, lengths=lengths)


def _check_pooled(y: Data, axis: int | None) -> None:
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
    lengths = namespace(lengths).asarray(lengths)
    if lengths.shape not in ((), shape[:-1]):
        raise ValueError(
            f"lengths must have one entry for each series, shape {shape[:-1]}; got {lengths.shape}."
        )
    if not is_traced(lengths) and (
        lengths.dtype.kind not in "iuf"
        or not np.all((lengths >= 0) & (lengths <= shape[-1]) & (lengths == np.round(lengths)))
    ):
        raise ValueError(f"lengths must be whole numbers from 0 to {shape[-1]}, the rows' width.")
    return broadcast_to(lengths.clip(0, shape[-1]).astype(np.int32), shape[:-1])


def _elapsed(times: AnyArray, y: AnyArray, n: AnyArray | None) -> AnyArray:
    width = y.shape[-1]
    check_times(times.shape, y.shape)
    elapsed = gaps(times[..., 1:], times[..., :-1], y.dtype)
    if times.shape[-1] == width:
        library = library_of(times, n)
        elapsed = library.concatenate([elapsed, np.zeros(times[..., :1].shape, y.dtype)], axis=-1)
        if n is not None:
            elapsed = library.where(np.arange(width) < n[..., None] - 1, elapsed, 0)
    return broadcast_to(elapsed, y.shape)


def read_rows(
    y: AnyArray, times: AnyArray | None, lengths: Data | None, warmup: int | None
) -> Rows:
    """Check the arguments that describe the data, and drop a fixed warm-up."""
    n = None if lengths is None else _checked_lengths(lengths, y.shape)
    elapsed = None if times is None else _elapsed(times, y, n)
    if y.ndim == 1 and n is not None and not is_traced(n):
        y, elapsed, n = y[:n], None if elapsed is None else elapsed[:n], None
    if warmup is None or check_count("warmup", warmup, minimum=0) == 0:
        return Rows(y, elapsed, n)
    longest = y.shape[-1] if n is None or is_traced(n) else int(np.max(n, initial=0))
    if warmup >= longest:
        raise ValueError(f"warmup={warmup} leaves nothing of {longest} observations.")
    y, elapsed = jax.tree.map(lambda series: series[..., int(warmup) :], (y, elapsed))
    # A length that goes negative still tells how many observations were given.
    return Rows(y, elapsed, None if n is None else n - int(warmup))
