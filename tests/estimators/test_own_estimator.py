"""An estimator written outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support.definitions import ar1

import jaxout as jo
from jaxout._estimators import Estimate


class Independent(jo.Estimator):
    def least_length(self):
        return 2

    def estimate_standardized(self, x):
        status = jo.Status.TOO_SHORT if len(x) < 4 else 0
        return Estimate(jnp.sum(x**2) / (len(x) - 1), len(x) - 1, status)


def half_widths(y):
    return stats.t.ppf(0.975, y.shape[-1] - 1) * stats.sem(y, axis=-1)


@pytest.mark.filterwarnings("ignore::jaxout.DataWarning")
def test_it_gives_intervals_and_flags_for_a_stack():
    y = np.stack([1e6 + ar1(40), 1e-100 * ar1(40, seed=1), np.ones(40)])
    result = jo.mean_interval(y, Independent())
    np.testing.assert_allclose(result.half_width, half_widths(y), rtol=1e-8)
    assert result.status.tolist() == [0, 0, jo.Status.NO_VARIATION]
    assert jo.mean_interval([1.0, 2, 4], Independent()).status == jo.Status.TOO_SHORT
    assert jo.mean_interval([1.0], Independent()).status == jo.Status.TOO_FEW


class Doubled(jo.BatchMeans):
    def _estimate(self, x):
        plain = super()._estimate(x)
        return plain._replace(value=2 * plain.value)


def test_it_runs_in_a_study_and_so_does_an_override_under_the_private_name():
    process, key = jo.processes.AR1(0.5), jax.random.key(0)
    methods = {"own": Independent(), "doubled": Doubled(10)}
    result = jo.study(process, methods, n=40, replications=3, key=key, keep=True)
    y = np.stack([process.sample(jax.random.fold_in(key, i), 40) for i in range(3)])
    np.testing.assert_allclose(result["own"].values.half_width, half_widths(y), rtol=1e-4)
    expected = 2 * 10 * y.reshape(3, 4, 10).mean(-1).var(-1, ddof=1)
    np.testing.assert_allclose(result["doubled"].values.variance_parameter, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("answer", "words"), [(jnp.var, "jo.Estimate"), (lambda x: Estimate(x**2, 1), "one value")]
)
def test_a_wrong_answer_names_the_cure(answer, words):
    class Wrong(jo.Estimator):
        def estimate_standardized(self, x):
            return answer(x)

    with pytest.raises((TypeError, ValueError), match=words):
        Wrong()(ar1(40))


def test_the_estimate_must_be_written():
    with pytest.raises(TypeError, match="estimate_standardized"):
        type("Empty", (jo.Estimator,), {})()
