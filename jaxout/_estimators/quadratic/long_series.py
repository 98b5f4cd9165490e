"""One very long series on the host: its frames go to all cores, and it is never copied whole."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxout._core import Status, in_transformation
from jaxout._estimators.estimator import Estimate, assessed
from jaxout._execution import TILE, VALUES_PER_CALL, compiled, map_windows, on_host_cpu
from jaxout._numerics import Units, frame_hop, standardize

# Small enough that XLA does not hand it to further threads.
_PART = TILE // 2


def is_one_long_series(y: Any) -> bool:
    """Whether `finish_in_frames` can take it, and would gain."""
    return (
        y.ndim == 1 and y.size > 2 * VALUES_PER_CALL and not in_transformation() and on_host_cpu(y)
    )


def _level(part: Array) -> tuple[Array, Array, Array]:
    return standardize(part)[1:4]


def _standardize(y: Float[np.ndarray, " n"]) -> tuple[float, float, int]:
    """The mean, scale and status that `standardize` gives, from those of equal parts."""
    whole, rest = divmod(len(y), _PART)
    parts = [map_windows(_level, y, [whole], _PART, _PART)] if whole else []
    parts += [map_windows(_level, y[whole * _PART :], [1], rest, rest)] if rest else []
    means, scales, flags = (np.concatenate(field) for field in zip(*parts, strict=True))
    if np.any(flags & Status.NOT_FINITE):
        return np.nan, 1.0, Status.NOT_FINITE
    gaps = means.astype(float) - float(means[0])
    size = max(np.abs(gaps).max(), np.where(flags & Status.NO_VARIATION, 0, scales).max())
    shares = np.append(np.full(whole, _PART), [rest] if rest else []) / len(y)
    mean = float(means[0]) + float(np.sum(shares * gaps))
    return (mean, 2.0 ** np.floor(np.log2(size)), 0) if size else (mean, 1.0, Status.NO_VARIATION)


def _total(frame: Array, estimator: Any, units: Units) -> Array:
    return estimator._layout(len(frame), estimator.batch_size).total(frame, units)


@compiled
def _finish(finish: Callable[..., Any], options: Any, *parts: Any) -> Any:
    return finish(assessed(*parts), *options)


def finish_in_frames(estimator: Any, y: Any, finish: Callable[..., Any], options: Any) -> Any:
    """`finish(assessment, *options)` for a batch estimator of fixed size."""
    y = np.asarray(y)
    m, number = estimator.batch_size, y.dtype.type
    layout = estimator._layout(len(y), m)
    mean, scale, status = _standardize(y)
    span = y[layout.first :]
    centre = mean + np.sum(mean - y[: layout.first].astype(float)) / len(span)
    remainder = (centre - float(number(centre))) / scale
    shared = estimator, Units(number(centre), number(1 / scale), number(remainder))
    hop = frame_hop(m, layout.stride)
    count = (len(span) - m) // hop
    last = span[count * hop :]
    total = np.sum(map_windows(_total, last, [1], len(last), len(last), *shared), dtype=float)
    if count:
        frames = map_windows(_total, span, [count], hop, hop - layout.stride + m, *shared)
        total += np.sum(frames, dtype=float)
    estimate = Estimate(number(layout.factor() * total), layout.dof())
    return _finish(finish, options, number(mean), number(scale), np.int32(status), estimate)
