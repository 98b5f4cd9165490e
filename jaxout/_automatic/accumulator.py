"""An analysis that rides inside a model and stores no path."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxout._automatic.blocks import durations
from jaxout._automatic.result import Analysis
from jaxout._automatic.rule import apply_rule
from jaxout._automatic.run import pool_runs
from jaxout._automatic.stream import Position, Stream, absorb, empty_stream, push, run_of_stream
from jaxout._core import (
    AnyArray,
    Data,
    as_floats,
    check_probability,
    default_float,
    is_frame,
    is_traced,
    precision_for,
    time_last,
    warn_if_flagged,
)
from jaxout._execution import compiled, fed, map_series, type_for_counts
from jaxout._numerics import first

# Up to this length, a block is cheaper taken one value at a time.
_SHORT_BLOCK = 64

_Add = Callable[..., Stream]


def _is_stream(node: object) -> bool:
    return isinstance(node, Stream)


class Accumulator(eqx.Module):
    """The state of `analyze` for a run in progress: a pytree of 16 KB an output, 32 in float64.

    It keeps the block summaries that `analyze` would make of the stored path, so the two give the
    same answer up to rounding. Carry it through `lax.scan`, `lax.while_loop` and `jax.vmap`;
    gradients flow through it. Every method leaves it unchanged and returns a new one.

    >>> import jax, jaxout as jo
    >>> def step(accumulator, key):
    ...     return accumulator.update(jax.random.exponential(key)), None
    >>> keys = jax.random.split(jax.random.key(0), 10_000)
    >>> accumulator, _ = jax.lax.scan(step, jo.Accumulator.empty(), keys)
    >>> result = accumulator.analyze()
    >>> int(result.n), bool(result.lower < 1 < result.upper)
    (10000, True)
    """

    _streams: PyTree[Stream]

    @classmethod
    def empty(cls, like: PyTree = 0.0) -> Self:
        """An accumulator for outputs with the structure and shapes of `like`.

        An output keeps the float type of its example; otherwise it gets JAX's default.
        """

        def stream(example: ArrayLike) -> Stream:
            dtype = getattr(example, "dtype", None)
            known = dtype is not None and dtype in (np.float32, np.float64)
            dtype = jax.dtypes.canonicalize_dtype(dtype) if known else default_float()
            return empty_stream(np.shape(example), dtype)

        return cls(jax.tree.map(stream, like))

    def update(
        self, x: PyTree, *, duration: PyTree | None = None, mask: PyTree | None = None
    ) -> Self:
        """Add one observation of every output.

        Args:
            x: The outputs, shaped as the example given to `empty`.
            duration: How long `x` holds, for a time-weighted mean.
            mask: False if this step yields no observation; `x` is then not read.

        `duration` and `mask` are each one value for all outputs, or a pytree like `x`.
        """
        return self._with(_updated, x, duration, mask, axis=None)

    def extend(
        self,
        xs: PyTree,
        *,
        duration: PyTree | None = None,
        mask: PyTree | None = None,
        axis: int | None = None,
    ) -> Self:
        """Add consecutive observations, as repeated `update` would, but at once.

        Time is the last axis, or down the columns of a data frame; pass `axis=0` for what
        `lax.scan` has stacked. `duration` and `mask` are as in `update`, with a time axis or
        without.
        """
        axis = (0 if is_frame(xs) else -1) if axis is None else axis
        return self._with(_extended, xs, duration, mask, axis)

    def analyze(
        self, *, confidence: float = 0.95, pool: bool = False, axis_name: Hashable | None = None
    ) -> PyTree[Analysis]:
        """What `jo.analyze` would say of the run so far: an `Analysis` for each output leaf.

        Inside a JAX transformation without float64, the counts in the result are float32,
        because a stream can outgrow 32-bit integers.

        Args:
            confidence: The nominal coverage.
            pool: Take the first axis, such as the one that `jax.vmap` adds, as independent runs of
                one system, and give one answer.
            axis_name: Pool the runs along this named axis of a `vmap`, `shard_map` or `pmap`.
        """
        confidence = check_probability("confidence", confidence)

        def of_output(stream: Stream) -> Analysis:
            if axis_name is not None:
                tiled = pool and stream.shape != ()
                stream = lax.all_gather(stream, axis_name, tiled=tiled)
            pooled = (pool or axis_name is not None) and stream.shape != ()
            bound = functools.partial(_most_observations, pooled)
            count_type = type_for_counts(bound, stream.counters)
            with precision_for(np.float64 if count_type == np.int64 else stream.slots.dtype):
                result = _analysis(stream, confidence, pooled, count_type)
            if is_traced(result):
                return result
            # JAX would narrow 64-bit counts at their first use.
            as_given = isinstance(stream.slots, np.ndarray)
            return jax.tree.map(
                lambda x: np.array(x)[()] if as_given or x.dtype == np.int64 else x, result
            )

        results = jax.tree.map(of_output, self._streams, is_leaf=_is_stream)
        warn_if_flagged(results)
        return results

    def _with(self, add: _Add, x: PyTree, duration: PyTree, mask: PyTree, axis: int | None) -> Self:
        streams, structure = jax.tree.flatten(self._streams, is_leaf=_is_stream)
        try:
            outputs = structure.flatten_up_to(x)
        except (ValueError, TypeError):
            outputs = None
        if outputs is None or any(isinstance(output, dict) for output in outputs):
            raise ValueError(
                f"This accumulator holds outputs of structure {structure}, but got "
                f"{jax.tree.structure(x)}. Start from Accumulator.empty(example_of_the_outputs)."
            )
        extras = (_for_each_output(structure, extra) for extra in (duration, mask))
        added = (_add(add, axis, *each) for each in zip(streams, outputs, *extras, strict=True))
        return type(self)(structure.unflatten(added))


def _for_each_output(structure: Any, extra: PyTree) -> list[Data]:
    try:
        return structure.flatten_up_to(extra)
    except (ValueError, TypeError):
        return [extra] * structure.num_leaves


def _add(
    add: _Add, axis: int | None, stream: Stream, x: Data, duration: Data, mask: Data
) -> Stream:
    """Check one output's arguments, and add them in the precision that they call for."""
    x = as_floats("x", x)
    given = x.shape
    x = x if axis is None else time_last("xs", x, axis)
    shape = stream.shape
    if (x.shape if axis is None else x.shape[:-1]) != shape:
        raise ValueError(
            f"This accumulator holds outputs of shape {shape}, but got shape {given}. Start from "
            "Accumulator.empty(example_of_the_outputs); give one observation to update, and "
            "several to extend, with time along its axis=."
        )

    def fitted(name: str, extra: Data) -> AnyArray | None:
        if extra is None:
            return None
        extra = as_floats(name, extra)
        extra = time_last(name, extra, axis) if axis is not None and extra.ndim > 1 else extra
        if extra.shape not in ((), x.shape, () if axis is None else x.shape[-1:]):
            raise ValueError(
                f"{name} of shape {extra.shape} does not fit outputs of shape {given}."
            )
        return extra

    extras = fitted("duration", duration), fitted("mask", mask)
    return fed(add, stream, stream.slots.dtype, x, extras, many=axis is not None)


def _for_each_scalar(
    add: _Add, stream: Stream, x: Array, duration: Array | None, mask: Array | None, dtype: np.dtype
) -> Stream:
    for _ in stream.shape:
        add = jax.vmap(add)
    weights = None if duration is None else durations(duration.astype(dtype))
    extras = jax.tree.map(lambda extra: jnp.broadcast_to(extra, x.shape), (weights, mask))
    return add(stream.astype(dtype), x.astype(dtype), *extras)


def _push(stream: Stream, x: Array, weight: Array | None, mask: Array | None) -> Stream:
    weight = jnp.ones_like(x) if weight is None else weight
    return push(stream, x, weight, jnp.asarray(True) if mask is None else mask != 0)


@compiled
def _updated(
    stream: Stream, x: Array, duration: Array | None, mask: Array | None, dtype: np.dtype, _: Array
) -> Stream:
    return _for_each_scalar(_push, stream, x, duration, mask, dtype)


@compiled
def _extended(
    stream: Stream, xs: Array, duration: Array | None, mask: Array | None, dtype: np.dtype, n: Array
) -> Stream:
    """With the first `n` of `xs`; the rest is padding."""

    def extend(stream: Stream, xs: Array, weights: Array | None, mask: Array | None) -> Stream:
        count, counts = n, first(n, len(xs)) if mask is None else first(n, len(xs)) & (mask != 0)
        if len(xs) <= _SHORT_BLOCK:
            steps = xs, weights, counts
            return lax.scan(lambda s, step: (_push(s, *step), None), stream, steps)[0]
        if mask is not None:  # close the gaps
            places = jnp.where(counts, jnp.cumsum(counts, dtype=np.int32) - 1, len(xs))
            count = jnp.sum(counts, dtype=np.int32)
            xs, weights = jax.tree.map(
                lambda a: jnp.zeros_like(a).at[places].set(a, mode="drop"), (xs, weights)
            )
        return absorb(stream, xs, weights, count)

    return _for_each_scalar(extend, stream, xs, duration, mask, dtype)


def _most_observations(pooled: bool, counters: np.ndarray) -> int:
    at = Position(*np.moveaxis(counters, -1, 0))
    bound = np.asarray((at.block + 2) * at.size)
    return np.max(bound.sum(0) if pooled else bound, initial=0)


@compiled
def _analysis(stream: Stream, confidence: float, pooled: bool, count_type: np.dtype) -> Analysis:
    leading = len(stream.shape) - pooled
    if not leading:
        return _of_stream(stream, confidence, count_type)
    if pooled:
        stream = jax.tree.map(lambda field: jnp.moveaxis(field, 0, leading), stream)
    return map_series(_of_stream, [stream], confidence, count_type, leading=leading)


def _of_stream(stream: Stream, confidence: float, count_type: np.dtype) -> Analysis:
    run_of = functools.partial(run_of_stream, count_type=count_type)
    run = pool_runs(jax.vmap(run_of)(stream)) if stream.shape else run_of(stream)
    return apply_rule(run, confidence)
