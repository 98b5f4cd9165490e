"""`jaxout analyze`: chooses the analysis for each series, and has the library do it."""

import math
import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

import jaxout as jo
from jaxout._cli.answer import POOLED, REPLICATIONS, STEADY, Answer
from jaxout._cli.output import show_answers
from jaxout._cli.selection import Series, joined, read_files, select_all
from jaxout._cli.specs import estimator_from
from jaxout.readers import Runs, count, quote

_FEW_ROWS = 100


def as_replications(series: Series) -> Series:
    """The series with each of its rows a run."""
    runs = series.runs
    if runs.times is not None:
        raise ValueError(
            f"{quote(series.title)} is time-weighted, so its rows are not replications."
        )
    if (runs.lengths == 1).all():
        return series
    rows = Runs(runs.values, np.ones(len(runs.values), int), None, [""] * len(runs.values))
    return replace(series, runs=rows)


def rows_depend(series: Series) -> bool:
    """Whether neighbouring rows depend on each other, as replications cannot."""
    return float(jo.warmup.von_neumann_test(series.runs.values).p_value) < 1e-3


def warn_of_dependence(series: Series) -> None:
    if rows_depend(series):
        series.notes.append(
            "Neighbouring rows are alike, which replications are not unless they were sorted. "
            "With --independent the interval may be far too narrow."
        )


def check_distinct(files: list[str]) -> None:
    if len(set(map(os.path.realpath, files))) < len(files):
        raise ValueError("A file is given twice, and a run is not independent of itself.")


def run_values(series: Series, warmup: int | None, p: float | None = None) -> np.ndarray:
    """Each run's mean or p-quantile, after the warm-up."""
    runs, skip = series.runs, warmup or 0
    least = skip + 1 + (runs.times is not None)
    if (short := runs.lengths < least).any():
        label, length = runs.labels[int(short.argmax())], int(runs.lengths[short.argmax()])
        cause = f"--warmup {skip} leaves too little of" if skip else "No time passes in"
        raise ValueError(
            f"{cause} a run of {quote(series.title)}{f' ({quote(label)})' if label else ''}, "
            f"which has {count(length, 'value')}."
        )
    if (runs.lengths == 1).all():
        return runs.values
    y = [run[skip:] for run in runs.split(runs.values)]
    if runs.times is None:
        if p is None:
            return np.array([run.mean() for run in y])
        return np.array([np.quantile(run, p, method="inverted_cdf") for run in y])
    times = [run[skip:] for run in runs.split(runs.times)]
    if any(run[0] == run[-1] for run in times):
        raise ValueError(f"No time passes in a run of {quote(series.title)}.")
    if p is None:
        return np.asarray(jo.replications.time_average(y, times))
    weighted = zip(y, map(np.diff, times), strict=True)
    return np.array([np.quantile(v[:-1], p, weights=w, method="inverted_cdf") for v, w in weighted])


def steady_state(series: Series, options: Namespace, p: float | None = None, **more: Any) -> Any:
    runs = series.runs
    if len(runs.lengths) > 1 and (runs.lengths == 1).all():
        raise ValueError(
            f"--steady-state needs a series for each run, but {quote(series.title)} has one "
            "value for each. Leave the option out, or give --run-column none."
        )
    pool = len(runs.lengths) > 1
    y = runs.split(runs.values) if pool else runs.values
    times = runs.split(runs.times) if pool and runs.times is not None else runs.times
    more |= {"confidence": options.confidence, "warmup": options.warmup, "pool": pool}
    try:
        if p is None:
            return jo.analyze(y, times=times, **more)
        return jo.analyze_quantile(y, p, times=times, **more)
    except ValueError as error:
        raise ValueError(f"{quote(series.title)}: {error}") from None


def weighting(series: Series) -> str:
    if series.runs.times is None:
        return ""
    return " Each value is weighted by the time until the next, so a run's last has no weight."


def truncation(series: Series, options: Namespace) -> str:
    """The end of a sentence about runs, which says what became of their warm-up."""
    if (series.runs.lengths == 1).all():
        return "."
    if options.warmup:
        return f", each without its first {count(options.warmup, 'observation')}."
    return ". No warm-up was removed; --steady-state finds it and pools the runs."


def _steady_answer(
    series: Series, options: Namespace, p: float | None, estimator: "jo.Estimator | None"
) -> Answer:
    more = {"estimator": estimator} if estimator is not None and p is None else {}
    result, runs = steady_state(series, options, p, **more), len(series.runs.lengths)
    method = "Steady-state analysis of " + (f"{runs:,} runs, pooled" if runs > 1 else "one run")
    if options.warmup is None:
        method += ", with any warm-up found and removed"
    method += f", by {estimator}." if more else "."
    answer = Answer(series, POOLED if runs > 1 else STEADY, method + weighting(series), result, p)
    answer.details["runs"] = runs
    is_short = result.status & (jo.Status.TOO_FEW | jo.Status.TOO_SHORT)
    if is_short and runs == 1 < result.n <= _FEW_ROWS and series.runs.times is None:
        answer.advice.append("If each row is a replication of its own, add --independent.")
    if options.half_width or options.relative:
        needed = result.required(half_width=options.half_width, relative=options.relative)
        _advise(answer, options, float(needed), int(result.n), "observations")
    return answer


def _replications_answer(series: Series, options: Namespace, p: float | None) -> Answer:
    z, confidence = run_values(series, options.warmup, p), options.confidence
    is_ranked = p is not None and (series.runs.lengths == 1).all()
    if p is not None and is_ranked:
        result = jo.replications.quantile_interval(z, p, confidence=confidence)
        method = f"Interval from the order statistics of {count(len(z), 'independent run')}."
    else:
        result = jo.replications.mean_interval(z, confidence=confidence)
        what = "values" if (series.runs.lengths == 1).all() else "means"
        what += " and quantiles" * (what == "means" and bool(options.quantile))
        method = f"Student's t interval from the {what} of {count(len(z), 'independent run')}"
        method += truncation(series, options)
    details = {"runs": len(z), "n": len(series.runs.values), "warmup": options.warmup or 0}
    answer = Answer(series, REPLICATIONS, method + weighting(series), result, p, z, details)
    if (options.half_width or options.relative) and not is_ranked:
        needed = jo.replications.required(
            z, half_width=options.half_width, relative=options.relative, confidence=confidence
        )
        _advise(answer, options, float(needed), len(z), "runs")
    return answer


def in_words(number: float) -> str:
    """A count to two significant digits, as in '3.1 million'."""
    rough = float(f"{number:.2g}") if number >= 1000 else number
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if size <= rough < 1e15:
            return f"{rough / size:g} {word}"
    return f"{rough:,.0f}" if rough < 1e6 else f"{rough:.1e}"


def _advise(answer: Answer, options: Namespace, needed: float, have: int, unit: str) -> None:
    targets = [f"{options.half_width:g}"] if options.half_width else []
    if options.relative:
        targets.append(f"{100 * options.relative:g}% of the estimate")
    target = f"a half-width of {' or '.join(targets)}"
    if not math.isfinite(needed):
        advice = f"These data cannot tell how many {unit} {target} needs."
    elif needed <= have:
        advice = f"Your {have:,} {unit} are enough for {target}."
    else:
        advice = f"For {target} you need about {in_words(needed)} {unit}; you have {have:,}."
    answer.advice.append(advice)
    answer.details["required"] = int(needed) if math.isfinite(needed) else None


def run(options: Namespace) -> int:
    check_distinct(options.files)
    found, notes = select_all(read_files(options), options)
    estimator = None
    if options.estimator or options.batch_size:
        estimator = estimator_from(options.estimator or "obm", options.batch_size, sized=True)
    answers = []
    for parts in found:
        series = as_replications(joined(parts)) if options.independent else joined(parts)
        if options.independent:
            warn_of_dependence(series)
        if len(parts) < len(options.files):
            series.notes.append(f"Found in only {len(parts)} of {len(options.files)} files.")
        is_steady = options.steady_state or (
            len(series.runs.lengths) < 2 and not options.independent
        )
        if estimator is not None and not is_steady:
            raise ValueError(
                "--estimator and --batch-size belong to the steady-state analysis, but "
                f"{quote(series.title)} has several runs. Add --steady-state to pool them."
            )
        if estimator is not None and series.runs.times is not None:
            raise ValueError(
                "--estimator and --batch-size need equally spaced observations, but "
                f"{quote(series.title)} is time-weighted. Leave them out."
            )
        answers += [
            _steady_answer(series, options, p, estimator)
            if is_steady
            else _replications_answer(series, options, p)
            for p in (None, *dict.fromkeys(options.quantile))
        ]
    return show_answers(answers, notes, options, between=", ")
