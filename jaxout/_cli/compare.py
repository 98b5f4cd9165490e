"""`jaxout compare`: the first scenario's means less the second's."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

import jaxout as jo
from jaxout._cli.analyze import (
    as_replications,
    check_distinct,
    rows_depend,
    run_values,
    steady_state,
    truncation,
    warn_of_dependence,
    weighting,
)
from jaxout._cli.answer import POOLED, REPLICATIONS, STEADY, Answer
from jaxout._cli.output import show_answers
from jaxout._cli.selection import Series, read_files, select_all
from jaxout.readers import listing, quote


def _is_series(series: Series) -> bool:
    """Whether the rows of a file without runs depend on each other, as replications cannot."""
    return series.runs.times is not None or rows_depend(series)


def _pairing(first: Series, second: Series) -> np.ndarray:
    """For each run of the first scenario, the index of its partner in the second."""
    ours, theirs = first.runs.labels, second.runs.labels
    if len(ours) != len(theirs):
        raise ValueError(
            f"--paired needs equally many runs, but {quote(first.title)} has {len(ours):,} and "
            f"{len(theirs):,}."
        )
    if "" in ours or "" in theirs:
        if len(ours) > 1 and (first.has_blanks or second.has_blanks):
            raise ValueError(
                f"--paired cannot match the rows of {quote(first.title)}, because some are blank. "
                "Label the rows with a run column."
            )
        return np.arange(len(ours))
    places = {label: index for index, label in enumerate(theirs)}
    if alone := [label for label in ours if label not in places]:
        raise ValueError(
            f"--paired matches runs by their labels, but the second file has no run "
            f"{listing(alone, 5)} of {quote(first.title)}. With one row to a run, --run-column "
            "none pairs them in order."
        )
    return np.array([places[label] for label in ours], int)


def _of_replications(first: Series, second: Series, options: Namespace) -> Answer:
    z1, z2 = (run_values(series, options.warmup) for series in (first, second))
    if options.paired:
        z2 = z2[_pairing(first, second)]
        method = f"Paired t interval from {len(z1):,} pairs of runs"
    else:
        method = f"Welch's t interval from {len(z1):,} and {len(z2):,} independent runs"
    method += truncation(max(first, second, key=lambda s: s.runs.lengths.max()), options)
    result = jo.replications.compare(z1, z2, paired=options.paired, confidence=options.confidence)
    each = [jo.replications.mean_interval(z, confidence=options.confidence) for z in (z1, z2)]
    scenarios = [
        Answer(series, REPLICATIONS, method, alone, values=z)
        for series, alone, z in zip((first, second), each, (z1, z2), strict=True)
    ]
    return Answer(first, REPLICATIONS, method + weighting(first), result, scenarios=scenarios)


def _of_steady_states(first: Series, second: Series, options: Namespace) -> Answer:
    analysis = POOLED if max(len(s.runs.lengths) for s in (first, second)) > 1 else STEADY
    each = [steady_state(series, options) for series in (first, second)]
    runs = [series.runs.split(series.runs.values) for series in (first, second)]
    if options.paired:
        partners = [runs[1][index] for index in _pairing(first, second)]
        if first.runs.times is not None or list(map(len, runs[0])) != list(map(len, partners)):
            raise ValueError(
                f"--paired subtracts the series of {quote(first.title)} row by row, so they must "
                "be equally long and not time-weighted."
            )
        gaps = replace(first.runs, values=first.runs.values - np.concatenate(partners))
        result = steady_state(replace(first, runs=gaps), options)
        # One warm-up for all three, so that the difference is that of the two means shown.
        warmups = {int(one.warmup) for one in (*each, result)}
        if len(warmups) > 1:
            options = Namespace(**vars(options) | {"warmup": max(warmups)})
            *each, result = (
                steady_state(series, options)
                for series in (first, second, replace(first, runs=gaps))
            )
        method = "Steady-state analysis of the row-by-row differences."
    else:
        from jaxout._automatic import difference  # Bad files are refused without JAX.

        result = difference(*each)
        method = "Steady-state analysis of each scenario, the two taken as independent."
    scenarios = [
        Answer(first, analysis, method, each[0]),
        Answer(second, analysis, method, each[1]),
    ]
    return Answer(first, analysis, method + weighting(first), result, scenarios=scenarios)


def _compare(first: Series, second: Series, options: Namespace) -> Answer:
    pair = first, second
    if any(not len(series.runs.values) for series in pair):
        raise ValueError(f"{quote(first.title)} has no values in one of the files.")
    if (first.runs.times is None) != (second.runs.times is None):
        raise ValueError(f"{quote(first.title)} is time-weighted in one of the files only.")
    single = [series for series in pair if len(series.runs.lengths) == 1]
    is_labelled = any(series.runs.labels != [""] for series in single)
    if options.independent:
        for series in pair:
            warn_of_dependence(series)
        answer = _of_replications(as_replications(first), as_replications(second), options)
    elif options.steady_state or (
        single and (options.warmup or is_labelled or any(map(_is_series, single)))
    ):
        answer = _of_steady_states(first, second, options)
    else:
        rows = [as_replications(s) if len(s.runs.lengths) == 1 else s for s in pair]
        answer = _of_replications(rows[0], rows[1], options)
        if single:
            answer.method += " Each row was taken for a run; --steady-state takes it for a series."
    lower, upper = float(answer.result.lower), float(answer.result.upper)
    higher = "first" if lower > 0 else "second" if upper < 0 else None
    ours, theirs = (scenario.result.estimate for scenario in answer.scenarios)
    answer.details = {"first": ours, "second": theirs, "higher": higher, "paired": options.paired}
    answer.series = replace(first, notes=list(dict.fromkeys(first.notes + second.notes)))
    return answer


def run(options: Namespace) -> int:
    check_distinct(options.files)
    found, notes = select_all(read_files(options), options)
    if alone := [parts[0].title for parts in found if len(parts) == 1]:
        if len(alone) == len(found):
            raise ValueError(f"The files have no output in common. They hold {listing(alone)}.")
        notes.append(f"Left out what only one file has: {listing(alone, 10)}.")
    answers = [_compare(parts[0], parts[1], options) for parts in found if len(parts) == 2]
    if len(answers) > 1:
        notes.append("Each interval has its own confidence; all together have less.")
    return show_answers(answers, notes, options, between=" minus ")
