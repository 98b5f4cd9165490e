"""Comparing estimators and intervals on common random paths."""

import contextlib
import dataclasses
import datetime
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxout._core import Progress, check_count, check_key, check_probability, in_transformation
from jaxout._study.entries import SCORES, known, read_entries
from jaxout._study.record import Record, check_same_study, check_writable, load, save
from jaxout._study.result import Study
from jaxout._study.runner import Job, Schedule, chunks, schedule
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
    dof: float | Mapping[str, float] | None = None,
    truth: float | Mapping[str, float] | None = None,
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
    if in_transformation():
        raise TypeError("study drives its own compiled calls: call it outside jit, vmap or grad.")
    n, replications = check_count("n", n), check_count("replications", replications)
    if max(n, replications) >= 2**31:
        raise ValueError("n and replications must each be below 2**31.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}.")
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    process, key = check_process(process), check_key(key)
    variance = known(process.variance_parameter)
    entries = read_entries(
        estimators, dof, truth, process, check_probability("confidence", confidence), n
    )
    key_data = np.asarray(jax.random.key_data(key))
    job = Job(process, list(entries.values()), variance, key_data, jax.random.key_impl(key))
    plan = schedule(job, n, bool(keep), mesh, chunk_size)
    record = Record(_settings(list(entries), job, plan), 0, empty((len(entries), len(SCORES))), [])
    if checkpoint is not None:
        record = _resumed(record, Path(checkpoint), job, plan, replications)
    first_host = plan.mesh.devices.flat[0].process_index == jax.process_index()
    path = Path(checkpoint) if checkpoint is not None and first_host else None
    pace = _Pace(replications)
    with Progress(progress if first_host else False) as display, _saving(record, path) as saved:
        for chunk in chunks(plan, job, record.done, replications):
            tally = merged(record.tally, chunk.tallies)
            kept = [*record.kept, chunk.outcomes] if chunk.outcomes else []
            record = dataclasses.replace(
                record, done=record.done + chunk.count, tally=tally, kept=kept
            )
            saved(record)
            display.show(pace.line_at(record.done))
    return Study(record)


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


def _settings(names: list[str], job: Job, plan: Schedule) -> dict[str, Any]:
    def number(value: Any) -> float | None:
        return None if value is None or math.isnan(value) else float(value)

    return {
        "process": type(job.process).__name__,
        "names": names,
        "n": plan.n,
        "key": job.key_data.tolist(),
        "confidence": job.entries[0].confidence,
        "batch_size": [number(getattr(entry.method, "batch_size", None)) for entry in job.entries],
        "dof": [number(entry.dof) for entry in job.entries],
        "truth": [number(entry.truth) for entry in job.entries],
        "variance_parameter": number(job.variance_parameter),
        "dtype": np.dtype(plan.dtype).name,
        "keep": plan.keep,
    }


def _resumed(fresh: Record, path: Path, job: Job, plan: Schedule, replications: int) -> Record:
    """The checkpoint's record if there is one and it is this study's, else the fresh one."""
    if plan.mesh.is_multi_process:  # the first host may still be saving an earlier call's result
        multihost_utils.sync_global_devices("checkpoint")
    record = load(path) if path.exists() else fresh
    if plan.mesh.is_multi_process:
        counts = multihost_utils.process_allgather(np.uint32(record.done))
        if len(set(np.ravel(counts))) > 1:
            raise ValueError(f"checkpoint {path} must be on a file system that every host shares.")
    check_same_study(record, fresh, path)  # the settings alone, before anything is compiled
    if record.done > replications:
        raise ValueError(
            f"checkpoint {path} already holds {record.done:,} replications. Ask for at least "
            "that many, or read it with jo.Study.load."
        )
    if record.done < replications:
        check_writable(path)
    # Functions have no lasting name, so a study is also known by its first replications.
    first = [
        chunk.outcomes for chunk in chunks(dataclasses.replace(plan, keep=True), job, 0, _PROBED)
    ]
    values = [np.stack([o.estimate, o.half_width, o.variance_parameter], -1) for o in first if o]
    fresh.probe = np.concatenate(values).astype(np.float64)
    check_same_study(record, fresh, path)
    return record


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
