"""The automatic interval for a steady-state quantile."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxout._automatic.mean import counting_dropped, warmup_code
from jaxout._automatic.result import Analysis
from jaxout._automatic.rows import (
    Rows,
    check_pooled,
    in_standard_width,
    map_leading,
    read_rows,
    rectangular,
    run_of,
)
from jaxout._automatic.rule import apply_rule, transient_of
from jaxout._automatic.run import Run, pool_runs
from jaxout._core import Data, Status, boundary, check_probability, flag_if
from jaxout._numerics import ratio, root


def analyze_quantile(
    y: Data,
    p: float,
    *,
    confidence: float = 0.95,
    times: Data | None = None,
    lengths: Data | None = None,
    pool: bool = False,
    warmup: int | None = None,
    axis: int | None = None,
) -> Analysis:
    """A confidence interval for the steady-state p-quantile, with nothing to tune.

    After the warm-up, the estimate is the least value with a share p of the observations at or
    below it. The rule of `analyze` gives an interval for the probability of exceeding that
    value, and the empirical distribution maps its ends back to values (Woodruff's method), so
    no density is estimated. Ties at the quantile set `Status.DISCRETE`. The options are those
    of `analyze`.

    >>> import jax, jaxout as jo
    >>> queue = jo.processes.MM1(0.5)
    >>> result = jo.analyze_quantile(queue.sample(jax.random.key(0), 50_000), 0.9)
    >>> bool(result.lower < queue.quantile(0.9) < result.upper)
    True
    """
    if pool:
        check_pooled(y, axis)
    y, times, lengths = rectangular(y, times, lengths, axis)
    p, confidence = check_probability("p", p), check_probability("confidence", confidence)
    return _analyze_quantile(y, times, lengths, p, confidence, pool, warmup, axis)


@boundary("y", "times")
def _analyze_quantile(
    y: Data,
    times: Data | None,
    lengths: Data | None,
    p: float,
    confidence: float,
    pool: bool,
    warmup: int | None,
    axis: int | None,
) -> Analysis:
    rows = in_standard_width(read_rows(y, times, lengths, warmup))
    leading = y.ndim - (2 if pool and y.ndim > 1 else 1)
    options = y.dtype.type(p), confidence, warmup_code(warmup)
    return map_leading(_of_rows, rows, leading, *options)


def _summary(rows: Rows) -> Run:
    return run_of(rows) if rows.y.ndim == 1 else pool_runs(jax.vmap(run_of)(rows))


def _of_rows(rows: Rows, p: Array, confidence: float, warmup: Int[Array, ""]) -> Analysis:
    """The analysis of one series, or of one set of replications."""
    y = jnp.asarray(rows.y)
    run = _summary(rows)
    transient = transient_of(run, warmup < 0)
    places = jnp.arange(y.shape[-1], dtype=jnp.int32)
    kept = (places >= transient.blocks * run.size) & (places < run.n[..., None])
    weights = jnp.where(kept, 1 if rows.elapsed is None else rows.elapsed, 0).astype(y.dtype)
    estimate = _weighted_quantiles(y, weights, p[None])[0]

    # Ties count as half, so that the largest value of discrete data still has an indicator.
    exceeds = jnp.where(jnp.isfinite(y), (1 + jnp.sign(y - estimate)) / 2, jnp.nan)
    share = apply_rule(_summary(rows._replace(y=lax.stop_gradient(exceeds))), confidence, transient)
    levels = p + jnp.stack([share.lower, share.upper]) - share.estimate
    lower, upper = _weighted_quantiles(y, weights, levels)

    answered = jnp.isfinite(share.half_width)
    lower, upper = (jnp.where(answered, end, jnp.nan) for end in (lower, upper))
    half_width = (upper - lower) / 2
    # One over the density. The quantile function curves, so each arm gives its own slope.
    slope = root(ratio(upper - estimate, levels[1] - p)) * root(
        ratio(estimate - lower, p - levels[0])
    )
    slope = jnp.where(slope > 0, slope, ratio(half_width, share.half_width))
    ties = (y == estimate) & (weights > 0)
    tied_share = ratio(jnp.sum(jnp.where(ties, weights, 0)), jnp.sum(weights))
    judged = jnp.isfinite(share.ess)
    discrete = judged & (jnp.sum(ties) > 1) & (tied_share > share.std_error / 2)
    # An end that would lie beyond the data stops at their extreme.
    beyond = judged & ~discrete & ((levels[0] < 0) | (levels[1] > 1))
    result = dataclasses.replace(
        share,
        estimate=jnp.where(jnp.isfinite(share.estimate), estimate, jnp.nan),
        lower=lower,
        upper=upper,
        half_width=half_width,
        std_error=slope * share.std_error,
        variance_parameter=slope**2 * share.variance_parameter,
        status=share.status
        | flag_if(discrete, Status.DISCRETE)
        | flag_if(beyond, Status.TOO_SHORT),
        required_n=jnp.maximum(share.required_n, jnp.where(beyond, 2, 0) * share.n.astype(y.dtype)),
    )
    return counting_dropped(result, run, warmup)


def _weighted_quantiles(
    y: Float[Array, "*shape"], weights: Float[Array, "*shape"], levels: Float[Array, " levels"]
) -> Float[Array, " levels"]:
    """The least values with each share of the weight at or below them.

    Bisection on the bits of the floats is exact, and many times faster than a sort on a CPU.
    """
    info = jnp.finfo(y.dtype)
    integer = np.dtype(f"int{info.bits}")
    least, most = integer.type(np.iinfo(integer).min), integer.type(np.iinfo(integer).max)
    y, weights = y.ravel(), lax.stop_gradient(weights).ravel()
    bits = lax.bitcast_convert_type(lax.stop_gradient(y), integer)
    ranks = jnp.where(bits < 0, bits ^ most, bits)
    # The slack keeps a rounded p n from passing the whole number that it stands for.
    slack = 1 - float(info.eps)
    wanted = jnp.maximum(jnp.minimum(levels, 1) * slack * jnp.sum(weights), info.tiny)

    def quantile(weight: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low & high) + ((low ^ high) >> 1)
            enough = jnp.sum(jnp.where(ranks <= middle, weights, 0)) >= weight
            return jnp.where(enough, low, middle + 1), jnp.where(enough, middle, high)

        _, found = lax.fori_loop(0, info.bits, halve, (least, most))
        return jnp.max(jnp.where((ranks <= found) & (weights > 0), y, -jnp.inf), initial=-jnp.inf)

    return lax.map(quantile, lax.stop_gradient(wanted))
