"""Several replications of one steady-state model: their average path, and deletion."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxout._core import (
    Data,
    Flagged,
    Interval,
    Status,
    as_floats,
    boundary,
    check_count,
    check_probability,
    flag_if,
    is_ragged,
    namespace,
    value_of,
)
from jaxout._execution import map_series
from jaxout._numerics import around_mean
from jaxout.warmup._curves import check_warmup


def ensemble_average(
    y: Data, *, batch_size: int = 1, axis: int | None = None
) -> Float[Array, "... batches"]:
    """The average across replications of each observation, or of each batch mean.

    The rows of `y` are replications. In a list of unequal runs, each batch is averaged over the
    runs that complete it.

    >>> import jaxout as jo
    >>> jo.warmup.ensemble_average([[1, 2, 3], [3, 6]])
    array([2., 4., 3.])
    """
    return _ensemble_average(*_stacked(y, axis), check_count("batch_size", batch_size), axis)


def deletion_interval(
    y: Data, *, warmup: int, confidence: float = 0.95, axis: int | None = None
) -> Interval:
    """Replication with deletion: the t interval of the runs' means after `warmup`.

    The rows of `y` are replications, or it is a list of unequal runs, which count alike. More
    replications do not lessen the bias that the deletion leaves. Banks, Carson, Nelson and Nicol
    (slides for chapter 11) advise keeping ten times what is deleted.
    """
    confidence = check_probability("confidence", confidence)
    return _deletion_interval(*_stacked(y, axis), warmup, confidence, axis)


def _stacked(y: Data, axis: int | None) -> tuple[Data, np.ndarray | None]:
    """A list of unequal runs as a padded stack and its lengths; anything else as it is."""
    if not is_ragged(y):
        return y, None
    if axis not in (None, -1, 1):
        raise ValueError("axis= does not apply to a list of unequal runs.")
    runs = [as_floats("y", run) for run in y]
    lengths, xp = np.array([len(run) for run in runs], np.int32), namespace(runs)
    return xp.stack([xp.pad(run, (0, lengths.max() - len(run))) for run in runs]), lengths


def _map_runs(function: Any, y: Data, lengths: np.ndarray | None, *shared: Any) -> Any:
    y = y[None] if y.ndim == 1 else y
    if y.shape[-2] == 0 or y.shape[-1] == 0:
        raise ValueError(f"y must hold replications with observations, got shape {y.shape}.")
    lengths = np.full(y.shape[-2], y.shape[-1], np.int32) if lengths is None else lengths
    return map_series(function, [y], lengths, *shared, leading=y.ndim - 2)


@boundary("y", then=value_of)
def _ensemble_average(
    y: Data, lengths: np.ndarray | None, batch_size: int, axis: int | None
) -> Any:
    if batch_size > y.shape[-1] > 0:
        raise ValueError(f"batch_size must be at most the {y.shape[-1]} observations of a run.")
    return _map_runs(_ensemble, y, lengths, batch_size)


def _ensemble(y: Float[Array, "runs n"], lengths: Int[Array, " runs"], size: int) -> Flagged:
    batches = y.shape[1] // size
    means = y[:, : batches * size].reshape(len(y), batches, size).mean(axis=2)
    complete = np.arange(batches) < (lengths // size)[:, None]
    average = jnp.mean(means, axis=0, where=complete)
    finite = jnp.isfinite(average)
    return Flagged(jnp.where(finite, average, jnp.nan), flag_if(~finite.all(), Status.NOT_FINITE))


@boundary("y")
def _deletion_interval(
    y: Data, lengths: np.ndarray | None, warmup: int, confidence: float, axis: int | None
) -> Interval:
    warmup = check_warmup(warmup, y.shape[-1] if lengths is None else int(lengths.min()))
    return _map_runs(_deleted, y, lengths, np.int32(warmup), confidence)


def _deleted(
    y: Float[Array, "runs n"], lengths: Int[Array, " runs"], warmup: Array, confidence: float
) -> Interval:
    places = jnp.arange(y.shape[1], dtype=np.int32)
    origin = lax.stop_gradient(y[0, lengths[0] - 1])
    means = jnp.mean(y - origin, axis=1, where=(places >= warmup) & (places < lengths[:, None]))
    result = around_mean(means, jnp.int32(len(y)), confidence)
    shifted = {name: origin + getattr(result, name) for name in ("estimate", "lower", "upper")}
    return dataclasses.replace(result, **shifted)
