"""How work is sent to an accelerator, with the CPU standing in for one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxout._execution import map_series, placement, stacks
from jaxout._execution.threads import in_threads

STACK = np.random.default_rng(0).normal(size=(3, 50, 8_000)).astype(np.float32)


def hungry(y):
    """Its temporaries are many times its input."""
    return jnp.sort(y * jnp.arange(1.0, 9)[:, None])[:, -1]


@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(("megabytes", "is_split"), [(10**4, False), (300, False), (30, True)])
@pytest.mark.slow
def test_a_stack_goes_whole_unless_its_temporaries_would_not_fit(
    monkeypatch, kind, megabytes, is_split
):
    sizes, of_slice = [], stacks._of_slice

    def watched(call, arrays, shape, rows):
        sizes.append(rows.stop - rows.start)
        return of_slice(call, arrays, shape, rows)

    monkeypatch.setattr(stacks, "is_cpu", lambda device: False)
    monkeypatch.setattr(stacks, "free_bytes", lambda device: megabytes * 10**6)
    monkeypatch.setattr(stacks, "_of_slice", watched)
    result = map_series(hungry, [kind(STACK)])
    np.testing.assert_allclose(result, STACK.max(-1)[..., None] * np.arange(1, 9), rtol=1e-6)
    assert bool(sizes) == is_split
    assert all(size * 9 * STACK[0, 0].nbytes < megabytes * 10**6 for size in sizes)


def test_the_rows_that_fit_follow_the_compilers_account():
    def bytes_for(rows):
        return 40 * 1000 * rows

    assert placement.rows_that_fit(bytes_for, 10**6, 1000, room=10**9) == 16_384  # of 25,000
    assert placement.rows_that_fit(bytes_for, 20_000, 1000, room=10**9) == 20_000
    assert placement.rows_that_fit(bytes_for, 5, 1000, room=100) == 1


def test_worker_threads_keep_the_callers_default_device():
    def run(rows):
        return np.full(rows.stop - rows.start, placement.chosen_device() is not None)

    assert not in_threads(run, [8], 1).any()
    with jax.default_device(jax.devices()[0]):
        assert in_threads(run, [8], 1).all()


def test_one_path_moves_to_the_cpu_unless_the_caller_placed_it(monkeypatch):
    def device_for(key):
        with placement.one_step_at_a_time(key):
            return placement.chosen_device()

    key, cpu = jax.random.key(0), jax.devices("cpu")[0]
    assert device_for(key) is None
    monkeypatch.setattr(placement, "is_cpu", lambda device: False)
    assert device_for(key) == cpu
    assert device_for(jax.device_put(key, cpu)) is None
