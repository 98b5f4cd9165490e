"""The automatic interval for a steady-state mean."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxout._automatic.blocks import standard_width
from jaxout._automatic.result import Analysis
from jaxout._automatic.rows import (
    Rows,
    check_pooled,
    in_standard_width,
    map_leading,
    read_rows,
    rectangular,
    run_of,
    run_of_single,
)
from jaxout._automatic.rule import apply_rule, transient_of
from jaxout._automatic.run import Run, pool_runs
from jaxout._core import Data, boundary, check_probability, in_transformation
from jaxout._execution import compiled


def analyze(
    y: Data,
    *,
    confidence: float = 0.95,
    times: Data | None = None,
    lengths: Data | None = None,
    pool: bool = False,
    warmup: int | None = None,
    estimator: Any = None,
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
    if pool:
        check_pooled(y, axis)
    y, times, lengths = rectangular(y, times, lengths, axis)
    confidence = check_probability("confidence", confidence)
    return _analyze(y, times, lengths, confidence, pool, warmup, estimator, axis)


@boundary("y", "times")
def _analyze(
    y: Data,
    times: Data | None,
    lengths: Data | None,
    confidence: float,
    pool: bool,
    warmup: int | None,
    estimator: Any,
    axis: int | None,
) -> Analysis:
    rows = read_rows(y, times, lengths, warmup)
    if estimator is None:
        return _automatic(rows, pool, confidence, warmup_code(warmup))
    # On first use: the estimators would slow the command line's start.
    from jaxout._automatic.with_estimator import check_estimator_applies, with_estimator

    check_estimator_applies(estimator, rows, warmup)
    result = _automatic(rows, pool, confidence, warmup_code(warmup))
    return with_estimator(result, rows, estimator, chose_warmup=warmup is None)


def _automatic(rows: Rows, pool: bool, *options: Any) -> Analysis:
    leading = rows.y.ndim - 1
    if leading == 0 and not in_transformation():
        if len(rows.y) <= standard_width(0):  # a second call would take a third of the time
            return _compiled_series(in_standard_width(rows), *options)
        # Compiled apart, the rule serves every length.
        return _compiled_rule(run_of_single(rows), *options)
    if pool and leading:
        runs = map_leading(run_of, rows, leading)
        return map_leading(_of_replications, runs, leading - 1, *options)
    return map_leading(_of_series, rows, leading, *options)


def warmup_code(warmup: int | None) -> np.int32:
    """A fixed warm-up as an array, so that it compiles nothing new; -1 for none."""
    return np.int32(-1 if warmup is None else warmup)


def counting_dropped(result: Analysis, run: Run, warmup: Int[Array, ""]) -> Analysis:
    """Put a fixed warm-up, which the rule never saw, back into the counts."""
    dropped = jnp.maximum(warmup, 0)
    return dataclasses.replace(
        result,
        warmup=result.warmup + dropped,
        n=result.n + dropped * run.n.size,
        required_n=result.required_n + (dropped * run.n.size).astype(result.required_n.dtype),
    )


def _of_run(run: Run, confidence: float, warmup: Int[Array, ""]) -> Analysis:
    result = apply_rule(run, confidence, transient_of(run, warmup < 0))
    return counting_dropped(result, run, warmup)


def _of_series(rows: Rows, confidence: float, warmup: Int[Array, ""]) -> Analysis:
    return _of_run(run_of(rows), confidence, warmup)


def _of_replications(runs: Run, confidence: float, warmup: Int[Array, ""]) -> Analysis:
    return _of_run(pool_runs(runs), confidence, warmup)


_compiled_rule, _compiled_series = compiled(_of_run), compiled(_of_series)
