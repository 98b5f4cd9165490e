import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxout as jo
from jaxout import Status
from jaxout.procedures import Sequest, Skart, Until

KEY = jax.random.key(0)
QUEUE = jo.processes.MM1(0.5, start=0.0)
BUDGET = 200_000
pytestmark = pytest.mark.filterwarnings("ignore::jaxout.DataWarning")


@pytest.mark.slow
def test_a_study_compares_procedures():
    entries = {"loose": Skart(), "tight": Until(Skart(), relative=0.05), "p90": Sequest(0.9)}
    study = jo.study(QUEUE, entries, n=BUDGET, replications=100, key=KEY, confidence=0.9, keep=True)
    assert all(study[name].coverage > 0.9 - 3 * 0.03 for name in entries)
    tight = study["tight"]
    assert tight.flagged == 0
    assert np.all(tight.values.half_width <= 0.05 * tight.values.estimate)
    ideal = QUEUE.variance_parameter * (1.645 / 0.05) ** 2
    assert study["loose"].n < 0.9 * ideal < tight.n < 1.6 * ideal


def test_a_driven_run_is_analysed_as_its_stored_path():
    options = {"key": KEY, "confidence": 0.9, "max_n": BUDGET, "procedure": Sequest(0.9)}
    result = jo.run_until(QUEUE, relative=0.04, **options)
    kept = np.asarray(QUEUE.sample(KEY, int(result.n)))[int(result.warmup) :]
    assert result.ok
    assert result.half_width <= 0.04 * result.estimate
    assert_allclose(result.estimate, np.quantile(kept, 0.9, method="inverted_cdf"), 1e-6)


@pytest.mark.parametrize("procedure", [Skart(), Sequest(0.9)], ids=repr)
@pytest.mark.slow
def test_an_overloaded_queue_ends_with_a_flag(procedure):
    overloaded = jo.processes.MM1(1.05, start=0.0)
    for key in jax.random.split(KEY, 10):
        result = jo.run_until(
            overloaded, key=key, confidence=0.9, max_n=BUDGET, procedure=procedure
        )
        assert result.status & Status.NOT_STEADY
        assert result.n <= BUDGET


def test_python_sources():
    def run(source):
        return jo.run_until(source, procedure=Skart(), half_width=0.02, max_n=50_000)

    rng = np.random.default_rng(0)
    result = run(lambda k: rng.normal(size=k))
    y = np.random.default_rng(0).normal(size=result.n)
    assert result.ok
    assert_allclose(result.estimate, y[result.warmup :].mean(), atol=1e-12)
    constant = run(itertools.repeat(2.5))
    assert (constant.n, constant.estimate) == (50_000, 2.5)
    assert constant.status == Status.NO_VARIATION | Status.BUDGET_SPENT
    broken = run(itertools.chain([1.0, np.nan], itertools.count()))
    assert (broken.n, broken.status) == (1280, Status.NOT_FINITE)
    short = run(y[:1279])
    assert short.status & Status.TOO_SHORT
    assert short.required_n == 1280
    assert all(run(y[:n]).status & Status.TOO_FEW for n in (0, 5))


def test_until_checks_its_arguments():
    with pytest.raises(TypeError, match="parentheses"):
        Until(Skart)
    with pytest.raises(ValueError, match="relative"):
        Until(relative=0)


class Independent(jo.procedures.Procedure):
    """A user's rule, from public names alone: the normal interval for independent values."""

    first_n = 100

    def start(self, dtype, max_n):
        return jnp.zeros(3, dtype)

    def observe(self, state, y, count):
        live = jnp.arange(len(y)) < count
        return state + jnp.stack([jnp.sum(y**power, where=live) for power in range(3)])

    def decide(self, state, target, confidence, count_type):
        n, mean = state[0], state[1] / state[0]
        error = jnp.sqrt((state[2] / n - mean**2) / n)
        half = stats.norm.ppf((1 + confidence) / 2) * error
        interval = jo.Interval(mean, mean - half, mean + half, half, error, np.inf, 0, confidence)
        return state, interval, jnp.where(half <= target.allowed(mean), 0, 2 * n)


class TestOwnProcedure:
    NOISE = jo.processes.AR1(0.0, noise_std=1.0)

    def test_with_a_process(self):
        # 1.96/√n passes 0.05 between 1,024 and 2,048, and a process takes 512 steps at a time.
        result = jo.run_until(self.NOISE, key=KEY, half_width=0.05, procedure=Independent())
        y = np.asarray(self.NOISE.sample(KEY, 2048))
        assert isinstance(result, jo.procedures.StoppedInterval)
        assert (result.n, result.status) == (2048, 0)
        assert_allclose([result.estimate, result.std_error], [y.mean(), stats.sem(y, ddof=0)], 1e-3)
        assert "from 2,048 observations" in str(result)

    def test_with_a_python_source_of_several_outputs(self):
        y = np.random.default_rng(0).normal(size=(5000, 2)) * [1, 0.1]
        result = jo.run_until(iter(y), half_width=0.06, procedure=Independent())
        assert list(result.n) == [1600, 1600]
        assert_allclose(result.estimate, y[:1600].mean(0))
        short = jo.run_until(iter(y[:700]), half_width=0.06, procedure=Independent())
        assert list(short.status) == [Status.BUDGET_SPENT, 0]

    def test_in_a_study(self):
        entry = Until(Independent(), half_width=0.05)
        found = jo.study(self.NOISE, {"own": entry}, n=10**8, replications=200, key=KEY)["own"]
        assert found.n == 2048
        assert found.coverage > 0.95 - 3 * (0.95 * 0.05 / 200) ** 0.5

    def test_a_result_that_is_no_interval_is_named(self):
        class Bare(Independent):
            def decide(self, state, target, confidence, count_type):
                return state, state[1] / state[0], 0

        with pytest.raises(TypeError, match=r"Bare\.decide must return"):
            jo.run_until([1.0], procedure=Bare())
