"""A program that the tests run on several CPU devices, alone or as one of two processes.

python devices.py REPORT [PORT RANK CHECKPOINT]
"""

import functools
import json
import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxout as jo
from jaxout._execution import devices


def figures(replications, **options):
    result = jo.study(
        jo.processes.MM1(0.5),
        {"fast": jo.OverlappingBatchMeans(20), "stored": jo.BatchMeans(5)},
        n=200,
        replications=replications,
        key=jax.random.key(5),
        keep=True,
        chunk_size=512,
        **options,
    )
    return [
        [f.coverage, f.expectation, f.variance, *f.values.estimate.tolist()]
        for f in result.values()
    ]


def sharded_stack(axis_type):
    y = np.random.default_rng(0).normal(size=(8, 20_000)).astype(np.float32)
    mesh = Mesh(np.array(jax.devices()), "series", axis_types=axis_type)
    rows = NamedSharding(mesh, PartitionSpec("series"))
    stack, estimator = jax.device_put(y, rows), jo.OverlappingArea(100, "f2")
    mapped = jax.jit(jax.vmap(estimator)).lower(stack).compile()
    outputs = estimator(stack), mapped(stack)
    return {
        "sharded": [output.sharding.is_equivalent_to(rows, 1) for output in outputs],
        "gathers": "all-gather" in mapped.as_text(),
        "values": [np.asarray(output).tolist() for output in outputs],
        "unsharded": estimator(y).tolist(),
    }


def placements():
    """The devices on which results lie, or a study runs, when the caller names the second."""
    second, y = jax.devices()[1], np.random.default_rng(0).normal(size=3_000_000).astype("f4")
    there = jax.device_put(y, second)
    results = [jo.analyze(there[:1000]).lower, jo.analyze(there).lower, jo.BatchMeans(50)(there)]
    with jax.default_device(second):
        work = devices.Work(replications=1, n=1, lane_bytes=4, uses_host=False)
        mesh = devices.schedule_for(None, None, work, None, None).mesh
    return [*(result.device.id for result in results), *mesh.device_ids.tolist()]


def join_on_loopback(port, rank):
    from jax._src.lib import _jax

    # JAX has no setting for the address that its CPU collectives listen on.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
        shutdown_timeout_seconds=60,
    )


def socket_addresses():
    import psutil

    return sorted({socket.laddr.ip for socket in psutil.Process().net_connections()})


if __name__ == "__main__":
    alone = len(sys.argv) == 2
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4 if alone else 2)
    if alone:
        three = Mesh(np.array(jax.devices()[1:]).reshape(3, 1), ("a", "b"))
        report = {"all": figures(2500), "three": figures(2500, mesh=three)}
        report["placements"] = placements()
        report["stacks"] = [sharded_stack(kind) for kind in (AxisType.Auto, AxisType.Explicit)]
    else:
        join_on_loopback(int(sys.argv[2]), int(sys.argv[3]))
        figures(3, checkpoint=sys.argv[4])
        report = {"all": figures(2500, checkpoint=sys.argv[4]), "devices": jax.device_count()}
        report["addresses"] = socket_addresses()
    Path(sys.argv[1]).write_text(json.dumps(report))
