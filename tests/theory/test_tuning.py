import jax
import numpy as np
import pytest
from support.definitions import ar1

import jaxout as jo
from jaxout.processes import AR1, ARMA, MM1
from jaxout.theory import Autocovariance, moments, tune_batch_size

ESTIMATORS = [jo.BatchMeans(), jo.OverlappingArea(weight="f2"), jo.LagWindow(window="parzen")]
PROCESSES = {"AR(1)": AR1(0.8), "M/M/1": MM1(0.6), "cycle": ARMA([1.2, -0.7], [0.3])}


@pytest.mark.parametrize("name", PROCESSES)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
@pytest.mark.slow
def test_the_tuned_size_is_as_good_as_the_best_integer(estimator, name):
    n, process = 400, PROCESSES[name]
    tuned = tune_batch_size(estimator, process, n=n)
    assert isinstance(tuned.batch_size, int)
    lags = process.autocovariance(np.arange(n))
    same = Autocovariance(lags, variance_parameter=process.variance_parameter)
    sizes = range(2 if isinstance(estimator, jo.OverlappingArea) else 1, 151)
    errors = {m: moments(estimator.with_batch_size(m), same, n=n).mse for m in sizes}
    assert errors[tuned.batch_size] <= 1.005 * min(errors.values())


@pytest.mark.parametrize("estimator", [jo.BatchMeans(), jo.LagWindow()], ids=str)
def test_a_long_run_is_tuned_from_shorter_ones(estimator):
    n, process = 10_000, AR1(0.5)
    errors = {m: moments(estimator.with_batch_size(m), process, n=n).mse for m in range(20, 36)}
    assert 20 < min(errors, key=errors.get) < 35
    assert errors[tune_batch_size(estimator, process, n=n).batch_size] < 1.001 * min(
        errors.values()
    )


def test_the_known_optimum_also_under_vmap():
    def tuned(phi):
        return tune_batch_size(jo.OverlappingBatchMeans(), AR1(phi), n=2_000).batch_size

    assert [tuned(0.9), tuned(0.0)] == [62, 1]
    np.testing.assert_allclose(jax.vmap(tuned)(np.array([0.9, 0.0])), [62, 1], atol=1)


def test_a_model_fitted_to_data_gives_about_the_size_of_its_process():
    y, estimator = ar1(20_000, 0.9), jo.OverlappingBatchMeans()
    for n in (None, 2_000):
        best = tune_batch_size(estimator, AR1(0.9), n=n or len(y)).batch_size
        assert tune_batch_size(estimator, 1e150 * y, n=n).batch_size == pytest.approx(best, rel=0.1)
    with pytest.warns(jo.DataWarning, match="do not vary"):
        assert tune_batch_size(estimator, 0 * y).batch_size == 1


@pytest.mark.parametrize(
    ("estimator", "process", "n", "words"),
    [
        (jo.BatchMeans(), AR1(0.5), None, "needs n"),
        (jo.InitialSequence(), AR1(0.5), 100, "batch size or bandwidth"),
        (jo.BatchMeans(), np.ones((3, 100)), None, "one series"),
    ],
)
def test_wrong_arguments_name_the_cure(estimator, process, n, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tune_batch_size(estimator, process, n=n)
