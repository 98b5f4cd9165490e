import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxout as jo
from jaxout.replications import time_average, time_batch_means, time_variance

RNG = np.random.default_rng(1)
Y = RNG.poisson(3, 64).astype(float)
# With whole durations, some of them zero, the path can be written out tick by tick.
DURATIONS = RNG.integers(0, 9, 64)
TIMES = np.append(0, DURATIONS.cumsum()) + 100.0
TICKS = np.repeat(Y, DURATIONS)


def test_the_whole_run_and_a_span_of_it():
    assert_allclose(time_average(Y, TIMES), TICKS.mean())
    assert_allclose(time_variance(Y, TIMES), TICKS.var())
    assert_allclose(time_average(Y, TIMES, start=117, end=203), TICKS[17:103].mean())
    batches = time_batch_means(Y, TIMES, batches=7, start=110, end=250)
    assert_allclose(batches, TICKS[10:150].reshape(7, 20).mean(1))


def test_the_last_value_holds_until_the_end_if_it_has_no_time_of_its_own():
    assert time_average([1, 3], [0, 2]) == 1
    assert time_average([1, 3], [0, 2], end=4) == 2
    assert time_average([1, np.nan], [0, 2]) == 1


def test_stacks_and_unequal_runs():
    assert_allclose(time_average(np.stack([Y, 2 * Y]), TIMES), TICKS.mean() * np.array([1, 2]))
    runs, times = [Y, Y[:10]], [TIMES, TIMES[:11]]
    assert_allclose(time_average(runs, times), [TICKS.mean(), TICKS[: DURATIONS[:10].sum()].mean()])
    under_jit = jax.jit(lambda y, t, end: time_average(y, t, end=end))(Y, TIMES, 150.0)
    assert_allclose(under_jit, TICKS[:50].mean(), 1e-6)


def test_offsets_and_units():
    assert_allclose(time_variance(1e9 + Y, 1e9 + TIMES), TICKS.var(), 1e-12)
    assert_allclose(time_average(1e-200 * Y, TIMES), 1e-200 * TICKS.mean())
    narrow = time_variance((1e3 + Y).astype(np.float32), 1e9 + TIMES)
    assert narrow.dtype == np.float32
    assert_allclose(narrow, TICKS.var(), 1e-5)
    assert time_variance(np.full(64, 0.1), TIMES) == 0


@pytest.mark.parametrize(
    ("y", "times", "span"),
    [
        ([1, 2], [0, 2, 1], {}),
        ([1, 2], [0, np.nan, 3], {}),
        ([1, 2], [1, 1, 1], {}),
        ([], [], {}),
        ([1, 2], [0, 1, 2], {"end": 3}),
        ([1, 2], [0, 1, 2], {"start": -1, "end": 2}),
    ],
)
def test_bad_times_give_nan_and_a_warning(y, times, span):
    with pytest.warns(jo.DataWarning, match="times"):
        assert np.isnan(time_average(y, times, **span))


def test_wrong_arguments_raise():
    with pytest.raises(ValueError, match="64 or 65"):
        time_average(Y, TIMES[:9])
    with pytest.raises(ValueError, match="before"):
        time_average(Y, TIMES, start=5, end=5)
    with pytest.raises(ValueError, match="list of their times"):
        time_average([Y, Y[:5]], TIMES)


def test_a_clock_with_a_distant_epoch_keeps_its_gaps():
    epoch = 1_700_000_000
    seconds, span = epoch + TIMES.astype(np.int32), {"start": epoch + 117, "end": epoch + 203}

    @jax.jit
    def traced_and_closed_over(y, times):
        return time_average(y, times, **span), time_average(y, 1.0 * seconds, **span)

    assert_allclose(traced_and_closed_over(Y, seconds), TICKS[17:103].mean(), rtol=1e-6)
    assert_allclose(time_average(Y, epoch * 10**9 + TIMES.astype(np.int64)), TICKS.mean())


@pytest.mark.filterwarnings("ignore::jaxout.DataWarning")
@pytest.mark.parametrize("other", [np.arange(3.0), np.arange(3, dtype=np.uint64), []])
def test_a_clock_of_another_type_in_the_list_does_not_round_this_one(other):
    y, nanoseconds = np.array([1.0, 5, 2, 8, 3]), 17 * 10**17 + 100 * np.arange(6)
    runs, times = [y, y[: max(len(other) - 1, 0)]], [nanoseconds, other]
    assert jo.replications.time_average(runs, times)[0] == pytest.approx(y.mean())
    assert jo.analyze(runs, times=times).estimate[0] == pytest.approx(y.mean())
