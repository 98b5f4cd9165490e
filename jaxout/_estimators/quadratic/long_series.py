"""One very long series, taken in frames so that it is never copied whole."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxout._core import Status, flag_if
from jaxout._estimators.estimator import Assessment, Estimate, assessed
from jaxout._execution import compiled, map_frames
from jaxout._numerics import Blocks, Units, combine, power_of_two, standardize

if TYPE_CHECKING:
    from jaxout._estimators.quadratic.batch import BatchEstimator


def _summary(frame: Array) -> Blocks:
    series = standardize(frame)
    spread = jnp.where(series.status == 0, series.scale, 0)
    weight = jnp.full_like(spread, len(frame))
    return Blocks(weight, series.units.origin, series.scale * series.units.offset, spread)


@compiled
def _level(frames: Blocks) -> tuple[Array, Array, Array, Array]:
    _, anchor, offset, spread = combine(frames)
    finite = jnp.isfinite(offset)
    status = flag_if(~finite, Status.NOT_FINITE) | flag_if(spread == 0, Status.NO_VARIATION)
    scale = jnp.where(spread > 0, power_of_two(spread), 1)
    return anchor, jnp.where(finite, offset, jnp.nan), scale, status


def _total(frame: Array, estimator: "BatchEstimator", m: int, units: Units) -> Array:
    return estimator._batching(len(frame), m).total(frame, units)


def assess_in_frames(estimator: "BatchEstimator", m: int, y: Float[np.ndarray, " n"]) -> Assessment:
    """What `estimator._assess(y)` finds."""
    batching, number = estimator._batching(len(y), m), y.dtype.type
    anchor, offset, scale, status = map(np.asarray, _level(map_frames(_summary, y, 1, 1)))
    mean, span = float(anchor) + float(offset), y[batching.first :]
    centre = mean + np.sum(mean - y[: batching.first].astype(float)) / len(span)
    remainder = (centre - float(number(centre))) / scale
    units = Units(number(centre), number(1 / scale), number(remainder))
    totals = map_frames(_total, span, m, int(batching.stride), estimator, m, units)
    estimate = Estimate(number(batching.factor() * np.sum(totals, dtype=float)), batching.dof())
    return _assessed(number(mean), scale, status, estimate)


_assessed = compiled(assessed)
