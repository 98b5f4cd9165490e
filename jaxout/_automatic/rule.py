"""The rule: cut the warm-up, measure the error of the mean, allow for skewness, and judge."""

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxout._automatic.blocks import BLOCKS
from jaxout._automatic.pooling import pooled_precision
from jaxout._automatic.result import Analysis
from jaxout._automatic.run import Run
from jaxout._automatic.spectrum import (
    LEAST_STEADY_CORNER,
    Precision,
    cosine_components,
    precision_of_mean,
)
from jaxout._automatic.transient import Transient, find_transient
from jaxout._core import Status, flag_if
from jaxout._execution import xp
from jaxout._numerics import Blocks, combine, ratio, root, t_quantile

# With this many observations or fewer, no interval is given.
_TOO_FEW = 10
# A corner of 25 is about 40 effective observations.
_LEAST_CORNER = 25.0
# About what a count of three rare events shows. Beyond it the adjustment is a guess.
_MOST_SKEWNESS = 0.45
_NO_ESTIMATE = int(Status.NOT_FINITE | Status.BAD_TIMES)
_NO_INTERVAL = _NO_ESTIMATE | int(Status.TOO_FEW)


def transient_of(run: Run, wanted: Bool[ArrayLike, ""] = True) -> Transient:
    """The warm-up of a run, common to its replications; none unless it is `wanted`."""
    blocks, unfinished = find_transient(run.ensemble(), run.used())
    wanted = (xp.max(run.n) > _TOO_FEW) & wanted
    return Transient(xp.where(wanted, blocks, 0), unfinished & wanted)


def apply_rule(
    run: Run, confidence: float, transient: Transient | None = None, dropped: Array | int = 0
) -> Analysis:
    """The analysis of one series or one set of replications, after `transient` if it is known.

    The counts in the result include a fixed warm-up, `dropped` from each run before its summary.
    """
    pooled = run.n.ndim == 1
    table, count = run.ensemble(), run.used()
    dtype = table.weight.dtype
    longest, size = xp.max(run.n), run.size.astype(run.n.dtype)
    start, unfinished = transient_of(run) if transient is None else transient
    warmup = start.astype(size.dtype) * size
    keep = start <= np.arange(BLOCKS, dtype=np.int32)
    kept = table.only(keep)
    whole = combine(kept)
    length = (longest - warmup).astype(dtype)

    # From here on, errors are in units of the standard deviation of the observations.
    each = run.table.only(keep)
    residuals = ratio(each.weight, whole.weight) * ratio(each.minus(whole), whole.spread)
    components = cosine_components(residuals, start, count - start)
    if pooled:
        precision, runs, disagree = pooled_precision(components, count - start, length, each, whole)
    else:
        precision, runs, disagree = precision_of_mean(components, count - start, length), 1, False
    drifts = unfinished | disagree | (precision.corner < LEAST_STEADY_CORNER)
    # Few blocks, or a few that hold most of the time, cannot show a high corner.
    even_blocks = ratio(1, xp.sum(ratio(kept.weight, whole.weight) ** 2))
    corner = runs * xp.minimum(precision.corner, even_blocks)

    shortfall = xp.maximum(_LEAST_CORNER / corner, (precision.skewness / _MOST_SKEWNESS) ** 2)
    lacking = _lacking(table, whole, longest)
    # Exactly periodic output can vary, and yet have block means that do not, beyond rounding.
    exact = precision.std_error < np.finfo(dtype).eps / 16
    lacking |= flag_if((lacking == 0) & exact, Status.NEGATIVE_VARIANCE)
    judged = lacking == 0
    too_short = judged & (drifts | (shortfall > 1))
    status = lacking | flag_if(too_short, Status.TOO_SHORT)
    status |= flag_if(judged & drifts, Status.NOT_STEADY)

    below, above = _arms(precision._replace(corner=runs * precision.corner), confidence)
    unit = xp.where(lacking & _NO_INTERVAL, np.nan, whole.spread)
    offset = xp.where((lacking & _NO_ESTIMATE == 0) & (longest > 0), whole.offset, np.nan)
    lower, upper = whole.anchor + (offset - below * unit), whole.anchor + (offset + above * unit)
    # The short arm stops at the most extreme block, so that rare events get no negative limit.
    means = kept.anchor + kept.offset
    least, most = xp.min(xp.where(kept.weight > 0, xp.stack([means, -means]), np.inf), axis=1)
    floor = xp.where((above > below) & ~drifts, xp.maximum(lower, least), lower)
    ceiling = xp.where((above < below) & ~drifts, xp.minimum(upper, -most), upper)

    n = xp.sum(run.n + dropped, dtype=size.dtype)
    retained = xp.sum(xp.maximum(run.n - warmup, 0)).astype(dtype)
    # Twice the bare minimum: a short run understates its own memory.
    required_n = xp.ceil(n + retained * (2 * xp.maximum(shortfall, 1) - 1)).astype(dtype)
    std_error = precision.std_error * unit
    batch_size = xp.clip(retained / (precision.dof + 1), 1, xp.maximum(length, 1))
    return Analysis(
        estimate=whole.anchor + offset,
        lower=floor,
        upper=ceiling,
        half_width=((below + above) * unit - (floor - lower) - (upper - ceiling)) / 2,
        std_error=std_error,
        dof=xp.where(judged, precision.dof, np.nan),
        status=status,
        confidence=confidence,
        warmup=warmup + dropped,
        batch_size=xp.where(xp.isnan(batch_size), 0, batch_size).astype(size.dtype),
        variance_parameter=(std_error * root(whole.weight)) ** 2,
        ess=xp.where(judged, ratio(1, precision.std_error**2), np.nan),
        n=n,
        required_n=xp.where(too_short, required_n, xp.where(judged, n.astype(dtype), np.nan)),
    )


def _lacking(table: Blocks, whole: Blocks, n: Array) -> Int[Array, ""]:
    """The flags that leave nothing for the rule to judge."""
    bad_times = ~xp.isfinite(whole.weight + xp.sum(table.weight)) | (whole.weight == 0) & (n > 0)
    finite = xp.all(xp.isfinite(table.anchor + table.offset + table.spread))
    return (
        flag_if(bad_times, Status.BAD_TIMES)
        | flag_if(~bad_times & ~finite, Status.NOT_FINITE)
        | flag_if(n <= _TOO_FEW, Status.TOO_FEW)
        | flag_if(~bad_times & finite & (n > 1) & (whole.spread == 0), Status.NO_VARIATION)
    )


def _arms(precision: Precision, confidence: float) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """How far the interval reaches below and above the estimate.

    When output is skewed to the right, a run that missed the rare large values has both a low
    mean and a low standard error. With κ the skewness of the mean, Cornish and Fisher lengthen
    the upper arm from t to about t + κ t² / 3. Here it is t (eᵘ - 1) / u with u = 2 κ t / 3,
    which agrees to that order and grows with t. For a process with one time scale, κ is 1.5
    times the path's skewness over the root of its effective size. A run with few effective
    values shows less skewness than it has, so κ is doubled at the least corner that is trusted.
    The other arm stays at t, as κ is itself uncertain.
    """
    t = t_quantile((1 + confidence) / 2, xp.maximum(precision.dof, 1))
    unseen = 1 + _LEAST_CORNER / xp.maximum(precision.corner, LEAST_STEADY_CORNER)
    u = xp.clip(xp.abs(precision.skewness) * unseen * t, 1e-6, 1.5)
    short = t * precision.std_error
    long = short * xp.expm1(u) / u
    right = precision.skewness > 0
    return xp.where(right, short, long), xp.where(right, long, short)
