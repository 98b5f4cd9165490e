"""One very long series, read once and in frames, so that it is never copied whole.

Each frame is centred and scaled by itself. Its sum is then moved to the centre of the series by
expanding the square: Σ (x − c)ᵀq(x − c) = Σ xᵀqx − 2c Σ 1ᵀqx + c² Σ 1ᵀq1.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxout._core import AnyArray, Status, flag_if
from jaxout._estimators.estimator import Assessment, Estimate, assessed
from jaxout._execution import compiled, in_numpy, map_frames, xp
from jaxout._numerics import (
    Blocks,
    Units,
    combine,
    correlate_by_fft,
    fast_sum,
    observations,
    power_of_two,
    standardize,
)

if TYPE_CHECKING:
    from jaxout._estimators.quadratic.batch import BatchEstimator


class _Frame(NamedTuple):
    """A frame's summary, and sums of its values x from that summary's anchor, in its spread."""

    summary: Blocks
    shared: AnyArray  # Σ (x − x̄) over the values that the next frame holds too
    squares: AnyArray  # Σ xᵀqx
    linear: AnyArray  # Σ 1ᵀqx
    constant: AnyArray  # Σ 1ᵀq1


def _of_frame(frame: Array, estimator: "BatchEstimator", m: int, stride: int) -> _Frame:
    series = standardize(frame)
    spread = jnp.where(series.status == 0, series.scale, 0)
    # From the rounded mean, as a wild origin would cost every value its digits.
    units = Units(series.mean, series.units.gain)
    total = fast_sum(frame, units)
    summary = Blocks(series.n, series.mean, series.scale * (total / series.n), spread)
    shared = jnp.sum(units(frame[len(frame) - max(m - stride, 0) :]) - total / series.n)
    batched = frame[: len(frame) - (len(frame) - m) % stride]
    batching = estimator._batching(len(batched), m)
    starts = 1.0 * (np.arange(len(batched)) % stride == 0)
    starts[len(batched) - m + 1 :] = 0
    cover = correlate_by_fft(starts, behind=batching.form.row_sums()).astype(frame.dtype)
    level, parts = 0, [np.s_[:]]
    if stride == 1 and len(frame) > 2 * m:  # the middle is covered evenly
        level, parts = cover[m - 1], [np.s_[:m], np.s_[-m:]]
    linear = level * total + sum(jnp.sum((cover[p] - level) * units(batched[p])) for p in parts)
    constant = jnp.asarray(batching.count * batching.form.row_sums().sum(), frame.dtype)
    return _Frame(summary, shared, batching.total(batched, units), linear, constant)


def _assess(frames: _Frame, overlap: int, head: np.ndarray) -> tuple[AnyArray, ...]:
    """The mean, scale and status of the series, and its form's total in that scale."""
    summary = frames.summary
    # So that each value counts once, every frame but the last gives up those that it shares.
    gives = np.arange(len(summary.weight)) < len(summary.weight) - 1
    weight = np.where(gives, summary.weight - overlap, summary.weight)
    offset = summary.offset - gives * frames.shared / weight * summary.spread
    owned = summary._replace(weight=weight, offset=offset)
    unbatched = observations(xp.asarray(head), xp.ones_like(head))
    whole = combine(Blocks(*map(xp.concatenate, zip(unbatched, owned, strict=True))))
    finite = np.isfinite(whole.offset)
    status = flag_if(~finite, Status.NOT_FINITE) | flag_if(whole.spread == 0, Status.NO_VARIATION)
    scale = np.where(whole.spread > 0, power_of_two(whole.spread), 1)
    anchors = summary._replace(offset=0 * offset)
    gain, shift = summary.spread / scale, -anchors.minus(combine(owned)) / scale
    totals = gain * (gain * frames.squares - 2 * shift * frames.linear) + shift**2 * frames.constant
    mean = np.where(finite, whole.anchor + whole.offset, np.nan)
    return mean, scale, status, totals.sum(dtype=float)


def assess_in_frames(estimator: "BatchEstimator", m: int, y: Float[np.ndarray, " n"]) -> Assessment:
    """What `estimator._assess(y)` finds."""
    batching = estimator._batching(len(y), m)
    (head, span), stride = np.split(y, [batching.first]), int(batching.stride)
    frames = map_frames(_of_frame, span, max(m, stride), stride, estimator, m, stride)
    mean, scale, status, total = in_numpy(_assess, frames, max(m - stride, 0), head)
    estimate = Estimate(y.dtype.type(batching.factor() * total), batching.dof())
    return _assessed(mean, scale, status, estimate)


_assessed = compiled(assessed)
