"""Spreading a study's replications over cores, devices and hosts.

Replications go in tiles of a fixed number of lanes. A chunk is the tiles that one device takes in
one compiled call, and only their few moments leave it. Chunks are yielded in order, so no result
depends on who finished first.
"""

import collections
import dataclasses
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxout._execution import WIDE_VECTORS, compiled, cores, split, with_callers_precision
from jaxout._study.entries import Entry, Outcome, scores
from jaxout._study.replicate import Routes, choose_routes, on_device, on_host, output_type
from jaxout._study.tally import tally_tile
from jaxout.processes import Process

_CPU_LANES, _CPU_BYTES = 256, 1 << 26
_CPU_CHUNK = 1 << 25  # observations: enough to hide a call's overhead
_MOST_LANES = 1 << 16
_COPIES = 16  # of a tile's paths that an estimator may hold on an accelerator


@dataclasses.dataclass(frozen=True)
class Schedule:
    """What is static about a study's compiled call."""

    n: int
    dtype: Any
    routes: Routes
    lanes: int
    tiles: int
    keep: bool
    mesh: Mesh


class Job(NamedTuple):
    """What is traced in it."""

    process: Process
    entries: list[Entry]
    variance_parameter: Any
    key_data: Any
    key_type: Any


class Chunk(NamedTuple):
    """Finished replications: how many, each tile's tally, and their values if they are kept."""

    count: int
    tallies: np.ndarray
    outcomes: Outcome | None


def lanes_for(device: Any, rows: int, itemsize: int) -> int:
    """The replications in a tile: what suits a CPU's cache, or half an accelerator's memory."""
    if device.platform == "cpu":
        most, room = _CPU_LANES, _CPU_BYTES
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 1 << 32)
        most, room = _MOST_LANES, memory // (2 * _COPIES)
    return min(most, 1 << max(room // (rows * itemsize), 1).bit_length() - 1)


def _own_device(devices: Any) -> Any:
    """The first of the devices that belongs to this host."""
    for device in devices:
        if device.process_index == jax.process_index():
            return device
    raise ValueError("mesh holds no device of this host; call study only on the hosts it holds.")


def schedule(job: Job, n: int, keep: bool, mesh: Mesh | None, chunk_size: int | None) -> Schedule:
    devices = jax.devices() if mesh is None else list(mesh.devices.flat)
    on_cpu = devices[0].platform == "cpu"
    dtype = output_type(job.process, _key(job))
    routes = choose_routes(job.entries, n, dtype, on_cpu)
    if routes.host:  # Python functions cannot be spread, so every host runs them all
        devices = [_own_device(devices)]
    lanes = lanes_for(_own_device(devices), routes.rows_held(n), np.dtype(dtype).itemsize)
    if chunk_size is not None and not on_cpu:
        lanes = min(lanes, chunk_size)
    default = min(_CPU_CHUNK // n, _MOST_LANES) if on_cpu else lanes
    tiles = 1 if routes.host else max(1, (chunk_size or default) // lanes)
    mesh = Mesh(np.array(devices), "replications")
    return Schedule(n, dtype, routes, lanes, tiles, keep, mesh)


def _key(job: Job) -> Array:
    return jax.random.wrap_key_data(job.key_data, impl=job.key_type)


def _tile(plan: Schedule, job: Job, first: Array, wanted: Array, hosted: Any) -> Any:
    lanes = jnp.arange(plan.lanes, dtype=np.uint32)
    arguments = job.process, job.entries, plan.routes, _key(job), first + lanes, plan.n, plan.dtype
    by_position = on_device(*arguments) | hosted
    outcomes = [by_position[i] for i in range(len(job.entries))]
    rows = [
        scores(*pair, job.variance_parameter) for pair in zip(outcomes, job.entries, strict=True)
    ]
    kept = jax.tree.map(lambda *values: jnp.stack(values, -1), *outcomes) if plan.keep else None
    return tally_tile(jnp.stack(rows), lanes.astype(np.int32) < wanted), kept


def _on_one_device(plan: Schedule, job: Job, first: Array, count: Array, hosted: Any) -> Any:
    """A chunk's tiles. Those past `count` are not run, and stay zero."""
    tile = jax.jit(lambda first, wanted: _tile(plan, job, first, wanted, hosted))

    def fill(i: Array, outputs: Any) -> Any:
        done = (i * plan.lanes).astype(np.int32)
        values = tile(first + done.astype(np.uint32), count - done)
        return jax.tree.map(lambda output, value: output.at[i].set(value), outputs, values)

    shapes = tile.eval_shape(first, count)
    zeros = jax.tree.map(lambda s: jnp.zeros((plan.tiles, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, jnp.clip(-(-count // plan.lanes), 0, plan.tiles), fill, zeros)


def run_chunks(plan: Schedule, job: Job, first: Array, count: Array, hosted: Any) -> Any:
    """One chunk on each device of the mesh, gathered on all of them."""
    if plan.mesh.size == 1:
        return _on_one_device(plan, job, first, count, hosted)
    arrays, static = split(job)

    def share(arrays: Any, first: Array, count: Array) -> Any:
        before = lax.axis_index("replications") * (plan.tiles * plan.lanes)
        own = first + before.astype(np.uint32), count - before.astype(np.int32)
        outputs = _on_one_device(plan, static.join(arrays), *own, {})
        return lax.all_gather(outputs, "replications", tiled=True)

    everywhere = PartitionSpec()
    return jax.shard_map(
        share, mesh=plan.mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(arrays, first, count)


_compiled_chunks = compiled(run_chunks, compiler_options=WIDE_VECTORS)


def chunks(plan: Schedule, job: Job, begin: int, end: int) -> Iterator[Chunk]:
    """Run replications `begin` to `end`."""
    size, device = plan.mesh.size * plan.tiles * plan.lanes, _own_device(plan.mesh.devices.flat)
    # One CPU device runs a loop on one core, so host threads each call the compiled chunk. On an
    # accelerator a second thread keeps the next chunk queued.
    threads = cores() if device.platform == "cpu" else 2
    if plan.mesh.size == 1:  # a small study still gives every thread several chunks
        size = min(size, max(1, end // (8 * threads * plan.lanes)) * plan.lanes)

    def run(first: int) -> Chunk:
        count = min(size, end - first)
        indices = (first + np.arange(plan.lanes)).astype(np.uint32)
        with jax.default_device(device):
            hosted = {
                i: on_host(
                    job.process, job.entries[i], _key(job), indices, count, plan.n, plan.dtype
                )
                for i in plan.routes.host
            }
            outputs = _compiled_chunks(plan, job, np.uint32(first), np.int32(count), hosted)
        tallies, kept = jax.tree.map(lambda array: np.asarray(array.addressable_data(0)), outputs)
        kept = jax.tree.map(lambda values: values.reshape(-1, len(job.entries))[:count], kept)
        return Chunk(count, tallies[: -(-count // plan.lanes)], kept)

    firsts = range(begin, end, size)
    # A user's Python function need not be safe on threads, and collectives must keep their order.
    if plan.mesh.size > 1 or plan.routes.host:
        yield from map(run, firsts)
        return
    pool, pending = ThreadPoolExecutor(threads), collections.deque()
    try:
        for first in firsts:
            pending.append(pool.submit(with_callers_precision(run), first))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
