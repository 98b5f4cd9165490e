"""The automatic interval for a steady-state quantile."""

import dataclasses

import numpy as np
from jaxtyping import Array, Int

from jaxout._automatic.mean import warmup_code
from jaxout._automatic.result import Analysis
from jaxout._automatic.rows import Rows, read_rows, read_runs
from jaxout._automatic.rule import apply_rule, transient_of
from jaxout._automatic.run import Run, pool_runs
from jaxout._core import Data, Status, boundary, check_probability, flag_if
from jaxout._execution import each_row, map_series, stop_gradient, xp
from jaxout._numerics import ratio, root, weighted_quantiles


@boundary("y", "times", before=read_runs)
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
    p, confidence = check_probability("p", p), check_probability("confidence", confidence)
    rows = read_rows(y, times, lengths, warmup)
    leading = y.ndim - (2 if pool and y.ndim > 1 else 1)
    options = y.dtype.type(p), confidence, warmup_code(warmup)
    return map_series(_of_rows, [rows], *options, leading=leading, portable=True)


def _summary(rows: Rows) -> Run:
    return rows.summary() if rows.y.ndim == 1 else pool_runs(each_row(Rows.summary)(rows))


def _of_rows(rows: Rows, p: Array, confidence: float, warmup: Int[Array, ""]) -> Analysis:
    """The analysis of one series, or of one set of replications."""
    y = xp.asarray(rows.y)
    run = _summary(rows)
    transient = transient_of(run, warmup < 0)
    places = xp.arange(y.shape[-1], dtype=np.int32)
    kept = (places >= transient.blocks * run.size) & (places < run.n[..., None])
    weights = kept if rows.elapsed is None else xp.where(kept, rows.elapsed, 0)
    estimate = weighted_quantiles(y, weights, p[None])[0]

    # Ties count as half, so that the largest value of discrete data still has an indicator.
    exceeds = xp.where(xp.isfinite(y), (1 + xp.sign(y - estimate)) / 2, np.nan)
    indicators = _summary(rows._replace(y=stop_gradient(exceeds)))
    share = apply_rule(indicators, confidence, transient, xp.maximum(warmup, 0))
    levels = p + xp.stack([share.lower, share.upper]) - share.estimate
    lower, upper = weighted_quantiles(y, weights, levels)

    answered = xp.isfinite(share.half_width)
    lower, upper = (xp.where(answered, end, np.nan) for end in (lower, upper))
    half_width = (upper - lower) / 2
    # One over the density. The quantile function curves, so each arm gives its own slope.
    slope = root(ratio(upper - estimate, levels[1] - p)) * root(
        ratio(estimate - lower, p - levels[0])
    )
    slope = xp.where(slope > 0, slope, ratio(half_width, share.half_width))
    ties = (y == estimate) & (weights > 0)
    tied_share = ratio(
        xp.sum(xp.where(ties, weights, 0), dtype=y.dtype), xp.sum(weights, dtype=y.dtype)
    )
    judged = xp.isfinite(share.ess)
    discrete = judged & (xp.sum(ties) > 1) & (tied_share > share.std_error / 2)
    # An end that would lie beyond the data stops at their extreme.
    beyond = judged & ~discrete & ((levels[0] < 0) | (levels[1] > 1))
    doubled = share.n.astype(y.dtype) + xp.sum(run.n.astype(y.dtype))
    return dataclasses.replace(
        share,
        estimate=xp.where(xp.isfinite(share.estimate), estimate, np.nan),
        lower=lower,
        upper=upper,
        half_width=half_width,
        std_error=slope * share.std_error,
        variance_parameter=slope**2 * share.variance_parameter,
        status=share.status
        | flag_if(discrete, Status.DISCRETE)
        | flag_if(beyond, Status.TOO_SHORT),
        required_n=xp.maximum(share.required_n, xp.where(beyond, doubled, 0)),
    )
