"""Comparing estimators and intervals on common random paths."""

import contextlib
import dataclasses
import datetime
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxout._core import Progress, check_count, check_key, check_probability
from jaxout._execution import (
    Schedule,
    Work,
    check_on_host,
    map_chunks,
    prefers_streaming,
    schedule_for,
)
from jaxout._numerics import folded_keys
from jaxout._study.entries import SCORES, ByName, Outcome, read_entries
from jaxout._study.record import Record, check_same_study, check_writable, load, locked, save
from jaxout._study.replicate import Job, job_for, run_hosted, run_tile
from jaxout._study.result import Study
from jaxout._study.tally import empty, merged
from jaxout.processes import Process, check_process

_PROBED = 16
_SECONDS_BETWEEN_SAVES = 2.0


def study(
    process: Process,
    estimators: Any,
    *,
    n: int,
    replications: int,
    key: PRNGKeyArray,
    confidence: float = 0.95,
    dof: ByName = None,
    truth: ByName = None,
    keep: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Measure the coverage, width, bias and variance of several methods on the same paths.

    Replication i is `process.sample(jax.random.fold_in(key, i), n)`, however the work is divided.
    Memory does not grow with `replications` unless `keep` is set.

    Args:
        process: One of `jo.processes`, or a `jo.Model` with one output.
        estimators: A dict from a name to an estimator, a procedure, or a function from a series
            to an `Interval`; or a list of those, or one. A function gets `confidence=` if it has
            that parameter, and runs on the host if JAX cannot trace it.
        n: The length of each path; for a procedure, its budget.
        replications: The number of paths.
        key: A JAX random key.
        confidence: The nominal coverage.
        dof: Degrees of freedom in place of the estimators' own, for all or by name.
        truth: What the intervals should cover in place of the process's mean, for all or by name.
        keep: Whether to keep each replication's values.
        checkpoint: A file that is saved every few seconds. The same call resumes from it, and a
            call with more replications extends it.
        mesh: The devices to use; by default all of them, on every host.
        chunk_size: About how many replications a device takes in one call.
        progress: Whether to show progress on standard error. By default it is shown on a
            terminal or in a notebook.

    >>> import jax, jaxout as jo
    >>> result = jo.study(
    ...     jo.processes.AR1(0.9), {"obm": jo.OverlappingBatchMeans(100)},
    ...     n=2_000, replications=4_000, key=jax.random.key(0),
    ... )
    >>> round(result["obm"].expectation), round(result["obm"].coverage, 1)
    (17, 0.9)
    """
    check_on_host("study")
    n, replications = check_count("n", n), check_count("replications", replications)
    if max(n, replications) >= 2**31:
        raise ValueError("n and replications must each be below 2**31.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}.")
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    process, key = check_process(process), check_key(key)
    entries = read_entries(
        estimators, dof, truth, process, check_probability("confidence", confidence), n
    )
    job = job_for(process, list(entries.values()), key, n, bool(keep), prefers_streaming(mesh))
    work = Work(replications, n, job.lane_bytes(), bool(job.hosted))
    schedule = schedule_for(run_tile, job, work, mesh, chunk_size)
    record = Record(_settings(list(entries), job), 0, empty((len(entries), len(SCORES))), [])
    first_host = schedule.is_first_host
    path = Path(checkpoint) if checkpoint is not None and first_host else None
    pace = _Pace(replications)
    with contextlib.ExitStack() as stack:
        if path is not None:
            stack.enter_context(locked(path))
        if checkpoint is not None:
            record, job = _resumed(record, Path(checkpoint), job, schedule, replications)
        display = stack.enter_context(Progress(progress if first_host else False))
        saved = stack.enter_context(_saving(record, path))
        for count, tallies, outcomes in _chunks(schedule, job, range(record.done, replications)):
            tally, kept = merged(record.tally, tallies), [*record.kept, *outcomes]
            record = dataclasses.replace(record, done=record.done + count, tally=tally, kept=kept)
            saved(record)
            display.show(pace.line_at(record.done))
    return Study(record)


def _chunks(
    schedule: Schedule, job: Job, numbers: range
) -> Iterator[tuple[int, np.ndarray, list[Outcome]]]:
    """Finished replications: how many, each tile's tally, and their values if they are kept."""
    for count, (tallies, kept) in map_chunks(run_tile, run_hosted, schedule, job, numbers):
        values = [Outcome(*(np.concatenate(tiles)[:count] for tiles in kept))] if kept else []
        yield count, tallies, values


class _Pace:
    """The time left, measured from the end of the first chunk, which also had to compile."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._first: tuple[int, float] | None = None

    def line_at(self, done: int) -> Callable[[], str]:
        first, began = self._first = self._first or (done, time.monotonic())
        line = f"{done:,} of {self._total:,} replications"
        if first < done < self._total:
            seconds = (time.monotonic() - began) * (self._total - done) / (done - first)
            line += f", {datetime.timedelta(seconds=math.ceil(seconds))} left"
        return lambda: line


def _settings(names: list[str], job: Job) -> dict[str, Any]:
    def number(value: Any) -> float | None:
        return None if value is None or math.isnan(value) else float(value)

    return {
        "process": type(job.process).__name__,
        "names": names,
        "n": job.n,
        "key": job.key_data.tolist(),
        "confidence": job.entries[0].confidence,
        "batch_size": [number(getattr(entry.method, "batch_size", None)) for entry in job.entries],
        "dof": [number(entry.dof) for entry in job.entries],
        "truth": [number(entry.truth) for entry in job.entries],
        "variance_parameter": number(job.variance_parameter),
        "dtype": job.dtype.name,
        "keep": job.keep,
    }


def _resumed(
    fresh: Record, path: Path, job: Job, schedule: Schedule, replications: int
) -> tuple[Record, Job]:
    """The checkpoint's record if there is one and it is this study's, and the job that goes on."""
    schedule.from_each_host(0)  # the first host may still be saving an earlier call's result
    record = load(path) if path.exists() else fresh
    if len(schedule.from_each_host(record.done)) > 1:
        raise ValueError(f"checkpoint {path} must be on a file system that every host shares.")
    check_same_study(record, fresh, path)  # the settings alone, before anything is compiled
    if record.done > replications:
        raise ValueError(
            f"checkpoint {path} already holds {record.done:,} replications. Ask for at least "
            "that many, or read it with jo.Study.load."
        )
    if record.done < replications:
        check_writable(path)

    def probed(job: Job) -> tuple[Record, Job]:
        """Functions have no lasting name, so a study is also known by its first replications."""
        first = [o for *_, (o,) in _chunks(schedule, job._replace(keep=True), range(_PROBED))]
        values = [np.stack([o.estimate, o.half_width, o.variance_parameter], -1) for o in first]
        fresh.probe = np.concatenate(values).astype(np.float64)
        check_same_study(record, fresh, path)
        return record, job

    try:
        return probed(job)
    except ValueError:
        if job.key_data.shape == (2,):
            raise
    # With a key that is not Threefry's, an older checkpoint numbers its paths in this way.
    return probed(job._replace(keys_of=folded_keys))


@contextlib.contextmanager
def _saving(record: Record, path: Path | None) -> Iterator[Callable[[Record], None]]:
    """Yield a function that takes each new record, and saves it now and then and at the end."""
    latest, on_disk, due = record, record, 0.0

    def write() -> None:
        nonlocal on_disk, due
        if path is not None and latest is not on_disk:
            began = time.monotonic()
            save(latest, path)
            # Kept values make the file large; saving takes a twentieth of the time at most.
            due = began + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began))
            on_disk = latest

    def offer(record: Record) -> None:
        nonlocal latest
        latest = record
        if time.monotonic() >= due:
            write()

    try:
        yield offer
    finally:
        write()
