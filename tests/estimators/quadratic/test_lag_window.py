import jax
import numpy as np
import pytest
from arch.covariance import kernel as arch
from statsmodels.tsa import stattools
from support.definitions import ar1
from support.dense import WINDOWS, dof, window_matrix

import jaxout as jo


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("bartlett", lambda y: arch.Bartlett(y, bandwidth=99)),
        ("parzen", lambda y: arch.Parzen(y, bandwidth=99)),
        ("tukey_hanning", lambda y: arch.TukeyHanning(y, bandwidth=99)),
        ("quadratic_spectral", lambda y: arch.QuadraticSpectral(y, bandwidth=100)),
    ],
)
def test_agrees_with_arch(name, peer):
    y = 3 + ar1(40_001 if name == "bartlett" else 1_000)
    assert jo.LagWindow(100, name)(y) == pytest.approx(peer(y).cov.long_run.item(), rel=1e-9)


@pytest.mark.parametrize(("name", "m"), [*((name, 9) for name in WINDOWS), ("bartlett", 1)])
def test_estimate_and_dof_equal_the_definition(name, m):
    y, q = ar1(50), window_matrix(name, 50, m)
    result = jo.variance_parameter_interval(y, jo.LagWindow(m, name))
    assert (result.estimate, result.dof) == pytest.approx((y @ q @ y, dof(q)), rel=1e-9)


@pytest.mark.parametrize("name", ["bartlett", "quadratic_spectral"])
def test_each_series_its_own_fractional_bandwidth_with_gradients(x64, name):
    y, sizes = ar1(50), np.array([1.0, 7.25, 49.5])
    at = jax.value_and_grad(lambda y, m: jo.LagWindow(m, name)(y), argnums=(0, 1))
    values, (by_data, by_size) = jax.jit(jax.vmap(at, (None, 0)))(y, sizes)
    for i, m in enumerate(sizes):
        below, above = window_matrix(name, 50, int(m)), window_matrix(name, 50, int(m) + 1)
        q = below + m % 1 * (above - below)
        assert (values[i], by_size[i]) == pytest.approx((y @ q @ y, y @ (above - below) @ y))
        np.testing.assert_allclose(by_data[i], 2 * q @ y, atol=1e-10)


def test_a_users_window_is_cut_off_at_one():
    y = ar1(50)
    expected = y @ window_matrix("bartlett", 50, 9) @ y
    assert jo.LagWindow(9, lambda x: 1 - x)(y) == pytest.approx(expected, rel=1e-9)


def test_autocovariance_and_autocorrelation_agree_with_statsmodels():
    y = ar1(50)
    np.testing.assert_allclose(jo.autocovariance(1e6 + y), stattools.acovf(y), atol=1e-9)
    columns = np.stack([y, 1e-200 * y, 0 * y, np.nan * y], axis=1)
    with pytest.warns(jo.DataWarning, match="do not vary"):
        actual = jo.autocorrelation(columns, max_lag=5, axis=0)
    np.testing.assert_allclose(actual[:2], [stattools.acf(y, nlags=5)] * 2)
    assert np.isnan(actual[2:]).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jo.LagWindow(60)(np.ones(50)), "bandwidth=60 .* at most 50"),
        (lambda: jo.LagWindow(5, "hamming"), "'bartlett', 'parzen'"),
        (lambda: jo.LagWindow(5, lambda x: 2 - x), "1 at 0"),
        (lambda: jo.autocovariance(np.ones((100, 3)), max_lag=20), "axis=0"),
    ],
)
def test_wrong_arguments_name_the_cure(call, words):
    with pytest.raises(ValueError, match=words):
        call()
