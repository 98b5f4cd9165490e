"""Curves in which a warm-up can be seen."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxout._core import AnyArray, Data, Flagged, Status, boundary, check_count, value_of
from jaxout._execution import map_counted, trimmed
from jaxout._numerics import Standardized, sample_of, sums_between


@boundary("y", then=value_of)
def moving_average(y: Data, *, window: int, axis: int | None = None) -> Float[Array, "... n-w"]:
    """Welch's moving average: the mean of each value and of `window` values on either side.

    Near the start the window shrinks to stay centred, and the last `window` values get no
    average. Welch's method applies it to the `ensemble_average`.

    >>> import jaxout as jo
    >>> jo.warmup.moving_average([1, 2, 6, 4, 8], window=1).round(9)
    array([1., 3., 4., 6.])
    """
    window, n = check_count("window", window, minimum=0), y.shape[-1]
    if 2 * window >= n:
        raise ValueError(f"window must be below half of the {n} observations, got {window}.")
    return _curve(_moving, y, n - window, np.int32(window))


@boundary("y", then=value_of)
def cumulative_average(
    y: Data, *, warmup: int = 0, axis: int | None = None
) -> Float[Array, "... n-warmup"]:
    """The mean of the first 1, 2, ... observations after `warmup`.

    It settles long after the process does, so a cut read from it is too late.
    """
    warmup = check_warmup(warmup, y.shape[-1])
    return _curve(_cumulative, y[..., warmup:], y.shape[-1] - warmup)


@boundary("y", then=value_of)
def cusum(y: Data, *, axis: int | None = None) -> Float[Array, "... n"]:
    """The sums Σ_{i ≤ k} (Y_i − Ȳ) for k = 1, ..., n. A biased start shows as an early peak."""
    return _curve(_cusum, y, y.shape[-1])


def check_warmup(warmup: int, n: int) -> int:
    """A count that leaves something of n observations."""
    warmup = check_count("warmup", warmup, minimum=0)
    if warmup >= max(n, 1):
        raise ValueError(f"warmup={warmup} leaves nothing of {n} observations.")
    return warmup


def _curve(shape: Callable[..., Array], y: AnyArray, length: int, *options: np.int32) -> Any:
    curve = map_counted(_of_series, y, shape, *options)
    return Flagged(trimmed(curve.value, length), curve.status)


def _of_series(
    y: Float[Array, " width"], n: Int[Array, ""], shape: Callable[..., Array], *options: Array
) -> Flagged:
    sample = sample_of(y, n)
    return Flagged(shape(sample, *options), sample.status & np.int32(Status.NOT_FINITE))


def _moving(sample: Standardized, window: Int[Array, ""]) -> Float[Array, " width"]:
    places = jnp.arange(len(sample.values), dtype=np.int32)
    reach = jnp.minimum(places, window)
    totals = sums_between(sample.values, jnp.stack([places - reach, places + reach + 1], -1))[:, 0]
    return sample.mean + sample.scale * (totals / (2 * reach + 1).astype(totals.dtype))


def _cumulative(sample: Standardized) -> Float[Array, " width"]:
    counts = jnp.arange(1, len(sample.values) + 1, dtype=sample.values.dtype)
    return sample.mean + sample.scale * (jnp.cumsum(sample.values) / counts)


def _cusum(sample: Standardized) -> Float[Array, " width"]:
    return sample.scale * jnp.cumsum(sample.values)
