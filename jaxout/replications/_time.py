"""Averages over time within a run, for output such as a queue's length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxout._core import (
    AnyArray,
    Data,
    Flagged,
    Status,
    boundary,
    check_count,
    flag_if,
    gaps,
    is_ragged,
    is_traced,
    value_of,
)
from jaxout._execution import map_series
from jaxout._numerics import first, padded, power_of_two


def time_average(
    y: Data,
    times: Data,
    *,
    start: float | None = None,
    end: float | None = None,
    axis: int | None = None,
) -> Float[Array, "*series"]:
    """The average ∫ Y(t) dt / T of each run, where `y[i]` holds from `times[i]` to `times[i + 1]`.

    Args:
        y: The values: a run, a stack of runs, or a list of runs of unequal length.
        times: One more time than there are values, for each run or for all. With equally many,
            the last value holds until `end`, or for no time without one.
        start, end: The span to average over, by default all of it. A run that does not cover
            the span, or whose times run backwards, gives NaN and a warning.
        axis: The axis of time.

    >>> import jaxout as jo
    >>> float(jo.replications.time_average([0, 2, 1], [0.0, 1.0, 4.0], end=10))
    1.2
    """
    return _over_time(y, times, _Question(_average, start, end), axis)


def time_variance(
    y: Data,
    times: Data,
    *,
    start: float | None = None,
    end: float | None = None,
    axis: int | None = None,
) -> Float[Array, "*series"]:
    """The variance ∫ (Y(t) − Ȳ)² dt / T within each run, with the arguments of `time_average`.

    It describes the run. It says nothing of the error of Ȳ, because the values are correlated.
    """
    return _over_time(y, times, _Question(_variance, start, end), axis)


def time_batch_means(
    y: Data,
    times: Data,
    *,
    batches: int,
    start: float | None = None,
    end: float | None = None,
    axis: int | None = None,
) -> Float[Array, "*series batches"]:
    """The time averages over `batches` equal spans, with the arguments of `time_average`.

    A value that holds across the end of a span is shared between the spans.

    >>> import jaxout as jo
    >>> jo.replications.time_batch_means([0, 2, 1], [0.0, 1.0, 4.0, 10.0], batches=2).round(9)
    array([1.4, 1. ])
    """
    question = _Question(_batch_means, start, end, check_count("batches", batches))
    return _over_time(y, times, question, axis)


class _Question(NamedTuple):
    statistic: Any
    start: Any
    end: Any
    batches: int = 1


class _Path(NamedTuple):
    """Values `mean + scale * deviations`, and the share of the span that each holds for."""

    deviations: Float[Array, " n"]
    shares: Float[Array, " n"]
    begins: Float[Array, " n"]
    mean: Float[Array, ""]
    scale: Float[Array, ""]


def _over_time(y: Data, times: Data, question: _Question, axis: int | None) -> Array:
    if not is_ragged(y):
        return _of_stack_alone(y, times, question, axis)
    if axis not in (None, -1, 1) or len(times) != len(y) or np.ndim(times[0]) != 1:
        raise ValueError("A list of unequal runs needs a list of their times, and no axis=.")
    return _of_list(list(zip(y, times, strict=True)), question)


@boundary(then=value_of)
def _of_list(runs: list[tuple[Data, Data]], question: _Question) -> Any:
    answers = [_of_stack(y, times, question, None) for y, times in runs]
    stack = jnp.stack if is_traced(answers) else np.stack
    return jax.tree.map(lambda *parts: stack(parts), *answers)


def _answer(y: AnyArray, times: AnyArray, question: _Question, axis: int | None) -> Any:
    n, moments = y.shape[-1], times.shape[-1]
    if moments not in (n, n + 1) or times.shape[:-1] not in ((), y.shape[:-1]):
        raise ValueError(
            f"times must hold {n} or {n + 1} values for each run, or one such row for all; got "
            f"shape {times.shape} for y of shape {y.shape}."
        )
    span = [_moment(name, getattr(question, name), times.dtype) for name in ("start", "end")]
    if not is_traced(span) and all(t is not None for t in span) and span[0] >= span[1]:
        raise ValueError(f"start={question.start} must come before end={question.end}.")
    origin = padded(times)[..., :1]
    dtype = jax.dtypes.canonicalize_dtype(times.dtype if times.dtype.kind == "f" else float)

    def since_first(clock: AnyArray) -> AnyArray:
        """Times from each run's first, so that a distant epoch costs no digits."""
        elapsed = gaps(clock, origin, dtype)
        xp = np if isinstance(elapsed, np.ndarray) else jnp
        return xp.broadcast_to(elapsed, (*y.shape[:-1], elapsed.shape[-1]))

    # An end that is not given is never read.
    ends = [since_first(origin if t is None else t) for t in span]
    stacks = [padded(y), since_first(padded(times)), *ends]
    question = question._replace(start=span[0] is not None, end=span[1] is not None)
    return map_series(_of_run, stacks, np.int32(n), np.int32(moments), question)


_of_stack = boundary("y", "times")(_answer)
_of_stack_alone = boundary("y", "times", then=value_of)(_answer)


def _moment(name: str, value: Any, dtype: Any) -> Any:
    if value is None or is_traced(value):
        return value
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
        raise ValueError(f"{name} must be one finite time, got {value!r}.")
    if dtype.kind == "f":
        return np.asarray(value, dtype)
    fits = value == int(value) and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    return np.asarray(value, dtype if fits else float)


def _of_run(
    y: Float[Array, " width"],
    times: Float[Array, " edges"],
    starts: Float[Array, "1"],
    ends: Float[Array, "1"],
    n: Int[Array, ""],
    moments: Int[Array, ""],
    question: _Question,
) -> Flagged:
    last = times[jnp.maximum(moments - 1, 0)]
    start = starts[0] if question.start else times[0]
    end = ends[0] if question.end else last
    closing = jnp.where(moments == n, jnp.maximum(last, end), last)
    places = jnp.arange(len(y) + 1, dtype=np.int32)
    edges = jnp.where(places < moments, times.at[places].get(mode="clip"), closing)
    ordered = jnp.all(jnp.diff(edges) >= 0) & jnp.all(jnp.isfinite(edges))
    timed = ordered & (times[0] <= start) & (start < end) & (end <= closing) & (n > 0)

    edges = jnp.clip(edges, start, end)
    shares = (jnp.diff(edges) / (end - start)).astype(y.dtype)
    held = first(n, len(y)) & (shares > 0)
    origin = lax.stop_gradient(y[jnp.argmax(shares)])
    shifted = jnp.where(held, y - origin, 0)
    scale = power_of_two(jnp.max(jnp.abs(shifted)))
    offset = jnp.sum(shares * shifted)
    begins = (edges[:-1] - start) / (end - start)
    path = _Path((shifted - offset) / scale, shares, begins, origin + offset, scale)
    finite = jnp.isfinite(offset)
    status = flag_if(~timed, Status.BAD_TIMES) | flag_if(timed & ~finite, Status.NOT_FINITE)
    value = question.statistic(path, question.batches)
    return Flagged(jnp.where(timed & finite, value, jnp.nan), status)


def _average(path: _Path, batches: int) -> Float[Array, ""]:
    return path.mean


def _variance(path: _Path, batches: int) -> Float[Array, ""]:
    return jnp.sum(path.shares * path.deviations**2) * path.scale * path.scale


def _batch_means(path: _Path, batches: int) -> Float[Array, " batches"]:
    cuts = np.linspace(0, 1, batches + 1).astype(path.begins.dtype)[1:-1]
    holding = jnp.searchsorted(path.begins, cuts, side="right") - 1
    areas = path.shares * path.deviations
    within = (cuts - path.begins[holding]).astype(areas.dtype) * path.deviations[holding]
    # The deviations integrate to zero over the whole span.
    integrals = jnp.pad((jnp.cumsum(areas) - areas)[holding] + within, 1)
    return path.mean + path.scale * (batches * jnp.diff(integrals))
