"""A study's fast path on a CPU: generate and estimate in one loop over time.

Each step works on a row of lanes, one replication to a lane, and no path is stored. Every few
hundred steps the moments restart from the last m values, measured from their own mean, so
neither rounding nor an offset builds up.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxout._core import Status, flag_if
from jaxout._estimators.estimator import Assessment, Estimate, assessed
from jaxout._estimators.quadratic.batching import Layout
from jaxout._estimators.quadratic.sliding_moments import Fitted, Tables, tabulate
from jaxout._numerics import fast_length, power_of_two
from jaxout.kernels import Bridge
from jaxout.processes import Process

Lanes = Float[Array, " lanes"]


class _Chunk(NamedTuple):
    """The steps between two restarts. Values are measured from `origin`."""

    old: Float[Array, "m lanes"]
    new: Float[Array, "c lanes"]
    times: Array
    origin: Lanes  # measured from the path's first value


def _dot(weights: Any, rows: Array) -> Array:
    return jnp.dot(jnp.asarray(weights, rows.dtype), rows, precision="highest")


def _counted(layout: Layout, chunk: _Chunk) -> Float[Array, " c"]:
    """1 for the steps at which a batch ends."""
    return layout.is_start(chunk.times + 1 - layout.form.m).astype(chunk.new.dtype)


def _feels_mean(taps: np.ndarray) -> bool:
    return abs(taps.sum()) > 1e-9 * np.abs(taps).sum()


def _square_weights(form: Bridge, counted: Float[Array, " c"]) -> Float[Array, " places"]:
    """The weight of each place's squared partial sum, added over the chunk's windows."""
    places = form.m + len(counted)
    size = fast_length(places)
    spectrum = jnp.fft.rfft(counted, size)
    response = np.fft.rfft(np.pad(form.weights, (1, 0)), size).astype(spectrum.dtype)
    return jnp.fft.irfft(spectrum * response, size)[:places]


def _step_weights(layout: Layout, chunk: _Chunk) -> tuple[Array, ...]:
    """Whether each step counts; for a bridge, also the weights of its window's two ends."""
    counted = _counted(layout, chunk)
    if not isinstance(layout.form, Bridge):
        return (counted,)
    squares = _square_weights(layout.form, counted)
    return counted, squares[: len(counted)], squares[layout.form.m :]


def _window_terms(layout: Layout, mixes: Any, weights: Any, moments: Array) -> list[Lanes]:
    """What one window adds to an estimator's sums."""
    form = layout.form
    filtered: Any = [sum(mix[p] * moments[p] for p in range(len(mix))) for mix in mixes]
    if not isinstance(form, Bridge):
        plain = [v for v, taps in zip(filtered, form.taps, strict=True) if _feels_mean(taps)]
        return [weights[0] * term for term in [v**2 for v in filtered] + plain]
    # Σ g (t S − (P − P_0))², expanded. Each P² is added once, as it enters or leaves the window.
    (moment, level), total, before = filtered, moments[0], moments[-1]
    g, t = form.weights, form.fractions()
    products = total * (float((g * t**2).sum()) * total - 2 * moment)
    products -= before * (2 * level + float(g.sum()) * before)
    return [weights[0] * products + weights[1] * before**2 + weights[2] * (before + total) ** 2]


def _unmoved_squares(layout: Layout, chunk: _Chunk, before: Lanes) -> Lanes:
    """A bridge's P² terms for the values that neither entered nor left during the chunk."""
    m, steps = len(chunk.old), len(chunk.new)
    if not isinstance(layout.form, Bridge) or steps == m:
        return jnp.zeros_like(before)

    def step(carry: Any, row: Any) -> tuple[Any, None]:
        partial = carry[0] + row[0]
        return (partial, carry[1] + row[1] * partial**2), None

    weights = _square_weights(layout.form, _counted(layout, chunk))[steps:m]
    return lax.scan(step, (before, jnp.zeros_like(before)), (chunk.old[steps:], weights))[0][1]


def _slide(layouts: list[Layout], tables: Tables, chunk: _Chunk) -> tuple[list[list[Lanes]], Lanes]:
    """Each estimator's sums over the windows that end in the chunk, and the last window's sum."""
    m, steps = len(chunk.old), len(chunk.new)
    basis, leaving = tables.basis, tables.basis[:steps]
    if any(isinstance(layout.form, Bridge) for layout in layouts):
        # One more moment adds up what has left: the partial sum at the window's start.
        basis = np.pad(basis, ((0, 0), (0, 1)))
        leaving = np.pad(leaving, ((0, 0), (0, 1)), constant_values=-1)

    def terms(moments: Array, mixes: Any, weights: Any) -> list[list[Lanes]]:
        return [_window_terms(*own, moments) for own in zip(layouts, mixes, weights, strict=True)]

    def step(carry: Any, row: Any) -> tuple[Any, None]:
        moments, sums = carry
        new, old, entering, leaving, *own = row
        moments = moments + entering[:, None] * new - leaving[:, None] * old
        return (moments, jax.tree.map(jnp.add, sums, terms(moments, *own))), None

    moments = _dot(basis[:m].T, chunk.old)
    own = tables.mixes, [_step_weights(layout, chunk) for layout in layouts]
    zeros = jax.tree.map(jnp.zeros_like, terms(moments, *jax.tree.map(lambda v: v[0], own)))
    rows = chunk.new, chunk.old[:steps], basis[m:], leaving, *own
    (moments, sums), _ = lax.scan(step, (moments, zeros), rows)
    for layout, own_sums in zip(layouts, sums, strict=True):
        own_sums[0] += _unmoved_squares(layout, chunk, moments[-1])
    return sums, moments[0]


class _Running(NamedTuple):
    """One term over the batches so far: their number, its mean, and its squares about that."""

    count: Any
    mean: Any
    squares: Lanes


def _join(layout: Layout, running: list[_Running], sums: list[Lanes], chunk: _Chunk) -> Any:
    """Add a chunk's sums. A filter that feels the mean is merged by Chan's update."""
    form = layout.form
    if isinstance(form, Bridge):
        return [running[0]._replace(squares=running[0].squares + sums[0])]
    count, plain, joined = jnp.sum(_counted(layout, chunk)), iter(sums[len(form.taps) :]), []
    for taps, so_far, squares in zip(form.taps, running, sums, strict=False):
        if not _feels_mean(taps):
            joined.append(so_far._replace(squares=so_far.squares + squares))
            continue
        mean = next(plain) / jnp.maximum(count, 1)
        gap = mean + float(taps.sum()) * chunk.origin - so_far.mean
        share = count / jnp.maximum(so_far.count + count, 1)
        squares = squares - count * mean**2 + so_far.count * share * gap**2
        joined.append(
            _Running(so_far.count + count, so_far.mean + share * gap, so_far.squares + squares)
        )
    return joined


def _finish(layout: Layout, running: list[_Running], mean: Lanes, span_mean: Lanes) -> Assessment:
    form, total = layout.form, running[0].squares
    if not isinstance(form, Bridge):
        total = sum(
            float(weight)
            * (term.squares + term.count * (term.mean - float(taps.sum()) * span_mean) ** 2)
            for weight, taps, term in zip(form.weights, form.taps, running, strict=True)
        )
    value = float(layout.factor()) * total
    finite = jnp.isfinite(mean)
    status = flag_if(~finite, Status.NOT_FINITE) | flag_if(
        finite & (value == 0), Status.NO_VARIATION
    )
    status |= flag_if(finite & ~jnp.isfinite(value), Status.OUT_OF_RANGE)
    scale = power_of_two(jnp.sqrt(jnp.abs(value)))
    dof = jnp.full_like(value, layout.dof())
    return assessed(
        jnp.where(finite, mean, jnp.nan), scale, status, Estimate(value / scale / scale, dof)
    )


def assess_while_generating(
    process: Process, keys: PRNGKeyArray, group: list[Fitted], dtype: Any
) -> list[Assessment]:
    """Assess the path of each key with estimators that share a batch size."""
    layouts, tables = [fitted.layout for fitted in group], tabulate(group, dtype)
    n, m = layouts[0].n, layouts[0].form.m
    steps = len(tables.basis) - m
    firsts = sorted({0, *(layout.first for layout in layouts)})
    state, noise_keys = process._begin(keys)
    reference = process._advance(state, noise_keys, 1)[1][0].astype(dtype)

    def advance(carry: Any, first: Array) -> tuple[Any, None]:
        state, old, origin, totals, running = carry
        state, values = process._advance(state, noise_keys, steps, first)
        times = first + jnp.arange(steps)
        new = values.astype(dtype) - (reference + origin)
        if n % steps:
            new = jnp.where((times < n)[:, None], new, 0)
        chunk = _Chunk(old, new, times, origin)
        sums, window = _slide(layouts, tables, chunk)
        running = [_join(*own, chunk) for own in zip(layouts, running, sums, strict=True)]
        spans = jnp.stack([(times >= skipped) & (times < n) for skipped in firsts]).astype(dtype)
        totals += _dot(spans, new) + spans.sum(-1, keepdims=True) * origin
        # Rounded so that reference + origin is exact, as subtracting it assumes.
        moved = (reference + (origin + window / m)) - reference
        old = jnp.concatenate([old[steps:], new]) - (moved - origin)
        return (state, old, moved, totals, running), None

    zero = jnp.zeros_like(reference)
    empty = _Running(jnp.zeros((), dtype), zero, zero)
    running = [
        [empty] * (1 if isinstance(f.layout.form, Bridge) else len(f.filters)) for f in group
    ]
    start = state, jnp.zeros((m, len(zero)), dtype), zero, jnp.stack([zero] * len(firsts)), running
    (*_, totals, running), _ = lax.scan(advance, start, jnp.arange(0, n, steps))
    mean = reference + totals[0] / n
    return [
        _finish(layout, own, mean, totals[firsts.index(layout.first)] / layout.span)
        for layout, own in zip(layouts, running, strict=True)
    ]
