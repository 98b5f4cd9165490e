"""Coverage, run length and time of `run_until`, on one path and on pooled runs, at nominal 90%.

Run as `python -m bench.stopping [PART ...] [--runs N]`. Flagged trials count like any other.
"""

import statistics
import time

import jax
import numpy as np

import jaxout as jo
from bench.coverage import covers, print_table, run_parts
from bench.test_bed import TEST_BED

QUEUE = TEST_BED["M/M/1 0.9, empty"]
# The pooled rule was designed on the queue, with other keys. The AR(1) played no part.
POOLED = [
    # process, runs, relative half-width, trials for each 1,000 of --runs
    ("M/M/1 0.9, empty", 16, None, 2000),
    ("M/M/1 0.9, empty", 16, 0.05, 800),
    ("M/M/1 0.9, empty", 256, None, 700),
    ("M/M/1 0.9, empty", 4096, None, 300),
    ("AR(1) 0.995, cold start", 16, None, 1000),
    ("AR(1) 0.995, cold start", 256, None, 300),
    ("AR(1) 0.995, cold start", 4096, None, 100),
]


@jax.jit
def _stopped(keys, relative):
    return jax.lax.map(
        lambda key: jo.run_until(QUEUE, key=key, relative=relative, confidence=0.9), keys
    )


def row(relative, runs):
    keys = jax.random.split(jax.random.key(round(1 / relative)), runs)
    result = jax.device_get(_stopped(keys, relative))
    z = statistics.NormalDist().inv_cdf(0.95)
    ideal = QUEUE.variance_parameter * (z / (relative * QUEUE.mean)) ** 2
    coverage, n = covers(result, QUEUE.mean).mean(), np.mean(result.n)
    return [f"{relative:.2%}", f"{coverage:.3f}", f"{n:,.0f}", f"{ideal:,.0f}", f"{n / ideal:.2f}"]


def one_path(options):
    print_table(
        ["relative half-width", "coverage", "mean n", "n for a known σ²", "ratio"],
        (row(relative, options.runs) for relative in (0.15, 0.075, 0.0375)),
    )


def pooled_row(seed, name, runs, relative, trials):
    process, options = TEST_BED[name], {"runs": runs, "relative": relative, "confidence": 0.9}
    results = [
        jax.device_get(jo.run_until(process, key=key, progress=False, **options))
        for key in jax.random.split(jax.random.key(seed), trials)
    ]
    result = jax.tree.map(lambda *fields: np.array(fields), *results)
    return [
        name,
        f"{runs:,}",
        "none" if relative is None else f"{relative:.0%}",
        f"{trials:,}",
        f"{covers(result, process.mean).mean():.3f}",
        f"{np.mean(result.estimate - process.mean) / result.std_error.mean():.2f}",
        f"{result.n.mean() / runs:,.0f}",
        f"{result.n.max() // runs:,}",
        f"{result.half_width.mean() / process.mean:.2%}",
    ]


def pooled(options):
    print_table(
        ["process", "runs", "target", "trials", "coverage", "bias", "steps", "most", "half-width"],
        (
            pooled_row(seed, *case, max(1, share * options.runs // 1000))
            for seed, (*case, share) in enumerate(POOLED, start=700)
        ),
    )


def timed(runs):
    """The median seconds and observations to ±0.5%, after compiling."""

    def once(seed, relative=0.005):
        options = {"runs": runs, "relative": relative, "confidence": 0.9, "progress": False}
        start = time.perf_counter()
        n = int(jo.run_until(QUEUE, key=jax.random.key(seed), **options).n)
        return time.perf_counter() - start, n

    once(0, relative=0.5)
    return np.median([once(seed) for seed in range(5)], axis=0)


def speed(_):
    times = {runs: timed(runs) for runs in (None, 16, 256, 4096)}
    print_table(
        ["runs", "seconds to ±0.5%", "n", "speed beside one path"],
        (
            [f"{runs or 1:,}", f"{seconds:.2f}", f"{n:,.0f}", f"{times[None][0] / seconds:.1f}"]
            for runs, (seconds, n) in times.items()
        ),
    )


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (one_path, pooled, speed)}, {}, runs=1_000)
    print(f"{time.process_time():.0f} CPU seconds")
