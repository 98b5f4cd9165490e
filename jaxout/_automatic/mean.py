"""The automatic interval for a steady-state mean."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Int

from jaxout._automatic.result import Analysis
from jaxout._automatic.rows import Rows, read_rows, read_runs
from jaxout._automatic.rule import apply_rule, transient_of
from jaxout._automatic.run import Run, pool_runs
from jaxout._core import Data, boundary, check_probability
from jaxout._execution import map_series, xp

if TYPE_CHECKING:
    from jaxout._estimators import Estimator


@boundary("y", "times", before=read_runs)
def analyze(
    y: Data,
    *,
    confidence: float = 0.95,
    times: Data | None = None,
    lengths: Data | None = None,
    pool: bool = False,
    warmup: int | None = None,
    estimator: "Estimator | None" = None,
    axis: int | None = None,
) -> Analysis:
    """A confidence interval for the steady-state mean, with nothing to tune.

    It drops the warm-up, measures the run's memory, estimates the variance parameter σ² from
    the run's slowest cosine components, and lengthens the interval on the side to which the
    output is skewed. A run that is too short or not in steady state is flagged in `status`.
    docs/analyze.md gives the formulas.

    Args:
        y: A series, a stack of series, or a list of series of unequal length.
        confidence: The nominal coverage.
        times: For a time-weighted mean: `y[i]` holds from `times[i]` to `times[i + 1]`. If there
            are only as many times as values, the last value has no duration.
        lengths: The number of values that count in each row; the rest is padding.
        pool: Take the rows as independent replications of one system, and give one answer. Any
            axes before those of the rows are separate systems.
        warmup: Drop this many observations from each series, instead of choosing.
        estimator: Estimate σ² with this, and give its symmetric t interval. Inside a JAX
            transformation it needs a fixed `warmup`.
        axis: The time axis: by default the last, or down the columns of a data frame.

    >>> import jax, jaxout as jo
    >>> waits = jo.processes.MM1(0.5, start=200).sample(jax.random.key(0), 50_000)
    >>> result = jo.analyze(waits)
    >>> bool(result.ok), bool(result.lower < 1 < result.upper), bool(result.warmup > 100)
    (True, True, True)
    """
    rows = read_rows(y, times, lengths, warmup)
    options = check_probability("confidence", confidence), warmup_code(warmup)
    if pool and y.ndim > 1:
        runs = map_series(Rows.summary, [rows], portable=True)
        result = map_series(_of_replications, [runs], *options, leading=y.ndim - 2, portable=True)
    else:
        result = map_series(_of_series, [rows], *options, portable=True)
    if estimator is None:
        return result
    # On first use: the estimators would slow a first answer.
    from jaxout._automatic.with_estimator import with_estimator

    return with_estimator(result, rows, estimator, chose_warmup=warmup is None)


def warmup_code(warmup: int | None) -> np.int32:
    """A fixed warm-up as an array, so that it compiles nothing new; -1 for none."""
    return np.int32(-1 if warmup is None else warmup)


def analysis_of(run: Run, confidence: float, warmup: Int[Array, ""]) -> Analysis:
    """The rule on a summary, for a `warmup_code`."""
    return apply_rule(run, confidence, transient_of(run, warmup < 0), xp.maximum(warmup, 0))


def _of_series(rows: Rows, confidence: float, warmup: Int[Array, ""]) -> Analysis:
    return analysis_of(rows.summary(), confidence, warmup)


def _of_replications(runs: Run, confidence: float, warmup: Int[Array, ""]) -> Analysis:
    return analysis_of(pool_runs(runs), confidence, warmup)
