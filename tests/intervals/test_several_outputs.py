import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch.covariance.kernel import Bartlett
from support.definitions import ar1, series_matrix

import jaxout as jo

N = 300
A, B = ar1(N, 0.8, seed=1), ar1(N, 0.2, seed=2)
Y = np.stack([5 + A, 9 + A + B, np.roll(B, 1)])
ESTIMATOR, Q = jo.OverlappingBatchMeans(20), series_matrix("means", N, 20, 1)


def test_the_matrix_and_ess_of_a_data_frame_agree_with_arch():
    result = jo.long_run_covariance(pd.DataFrame(Y.T), jo.LagWindow(20))
    expected = Bartlett(Y.T, bandwidth=19).cov.long_run
    np.testing.assert_allclose(result.matrix, expected, rtol=1e-9)
    ratio = np.linalg.det(np.cov(Y)) / np.linalg.det(expected)
    assert result.ess == pytest.approx(N * ratio ** (1 / 3))
    assert "effective sample size" in str(result)


def test_collinear_constant_and_broken_outputs():
    units = np.array([[1e-100], [1e100], [1]])
    systems = [Y * units, [A, B, A - 2 * B], [A, B, 0 * A], [A, B, np.nan * A]]
    with pytest.warns(jo.DataWarning):
        result = jo.long_run_covariance(np.array(systems), ESTIMATOR)
    assert result.status.tolist() == [0, 0, jo.Status.NO_VARIATION, jo.Status.NOT_FINITE]
    np.testing.assert_allclose(result.matrix[0] / units / units.T, Y @ Q @ Y.T, rtol=1e-8)
    assert np.linalg.eigvalsh(result.matrix[1]).min() > -1e-14
    pair = np.stack([A, B])
    np.testing.assert_allclose(result.matrix[1:, :2, :2], [pair @ Q @ pair.T] * 3, rtol=1e-9)
    ess = N * (np.linalg.det(np.cov(pair)) / np.linalg.det(pair @ Q @ pair.T)) ** 0.5
    np.testing.assert_allclose(result.ess[1:], [ess, ess, np.nan])
    assert np.isnan(result.matrix[3, 2]).all()


def test_an_indefinite_estimate_is_repaired_and_flagged():
    y = np.stack([A, np.tile([1.0, -1] + [0] * 58, 5)])
    assert np.linalg.eigvalsh(y @ series_matrix("g2", N, 60, 60) @ y.T).min() < 0
    with pytest.warns(jo.DataWarning, match="not positive"):
        result = jo.long_run_covariance(y, jo.CramerVonMises(60, "g2"))
    assert np.linalg.eigvalsh(result.matrix).min() > -1e-14


@pytest.mark.slow
def test_an_automatic_size_is_that_of_the_slowest_output():
    matrix = jo.long_run_covariance(np.stack([B, A]), jo.LagWindow()).matrix
    assert matrix[1, 1] == pytest.approx(jo.LagWindow()(A))


def test_gradient_of_a_covariance(x64):
    slope = jax.jit(jax.grad(lambda y: jo.long_run_covariance(y, ESTIMATOR).matrix[0, 1]))(Y)
    np.testing.assert_allclose(slope, [Q @ Y[1], Q @ Y[0], 0 * A], atol=1e-12)


def delta_method(y, gradient):
    return np.sqrt(gradient @ y @ Q @ y.T @ gradient / N)


def test_a_function_of_means():
    a, b, c = Y.mean(1)
    with pytest.warns(jo.DataWarning, match="no gradient"):
        result = jo.function_interval(
            np.stack([Y, -Y]), lambda mean: jnp.log(mean[0]) * mean[1] + mean[2], ESTIMATOR
        )
    assert result.estimate[0] == pytest.approx(np.log(a) * b + c)
    assert result.std_error[0] == pytest.approx(delta_method(Y, np.array([b / a, np.log(a), 1])))
    assert result.status.tolist() == [0, jo.Status.NOT_SMOOTH]


def test_a_ratio():
    a, b = Y[:2].mean(1)
    tops, bottoms = [Y[0], 1e-200 * Y[0], Y[0], Y[0]], [Y[1], 1e-200 * Y[1], 0 * A + 2, B]
    with pytest.warns(jo.DataWarning, match="denominator"):
        result = jo.ratio_interval(tops, bottoms, ESTIMATOR)
    np.testing.assert_allclose(result.estimate[:3], [a / b, a / b, a / 2])
    errors = [delta_method(Y[:2], np.array(g)) for g in ([1 / b, -a / b**2], [0.5, 0])]
    np.testing.assert_allclose(result.std_error[:3], [errors[0], *errors])
    assert result.status.tolist() == [0, 0, 0, jo.Status.NOT_SMOOTH]


def test_the_variance_of_the_output():
    with pytest.warns(jo.DataWarning, match="do not vary"):
        result = jo.variance_interval([A, 1e9 + A, 0 * A + 1], ESTIMATOR)
    np.testing.assert_allclose(result.estimate, [A.var(), A.var(), 0], rtol=1e-6)
    error = delta_method(np.stack([A, A**2]), np.array([-2 * A.mean(), 1]))
    np.testing.assert_allclose(result.std_error, [error, error, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jo.long_run_covariance(A, ESTIMATOR), "outputs"),
        (lambda: jo.long_run_covariance(Y.T, ESTIMATOR), "axis=0"),
        (lambda: jo.long_run_covariance(Y, jo.ARMA()), "not a quadratic form"),
        (lambda: jo.function_interval(Y, lambda mean: mean, ESTIMATOR), "one number"),
        (lambda: jo.ratio_interval(A, B[1:], ESTIMATOR), "denominator"),
    ],
)
def test_wrong_arguments_name_the_cure(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
