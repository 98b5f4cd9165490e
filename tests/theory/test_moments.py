import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from support.definitions import NAMES, kernel, series_matrix
from support.dense import WINDOWS, normal_moments, window_matrix

import jaxout as jo
from jaxout.processes import AR1, MM1
from jaxout.theory import Autocovariance, covariance, moments

N = 61
DAMPED = 0.9 ** np.arange(N) * np.cos(0.3 * np.arange(N))


@pytest.mark.parametrize(
    ("estimator", "n", "expectation", "variance"),
    [
        (jo.OverlappingArea(1000, "f0"), 20_000, 18.460176, 12.773386),
        (jo.OverlappingArea(1000, "f2"), 20_000, 18.931654, 15.286522),
        (jo.OverlappingBatchMeans(62), 2_000, 16.006333, 13.851021),
        (jo.OverlappingBatchMeans(100), 2_000, 17.101573, 24.311142),
    ],
    ids=str,
)
def test_known_values(estimator, n, expectation, variance):
    result = moments(estimator, AR1(0.9), n=n)
    assert (result.expectation, result.variance) == pytest.approx((expectation, variance), abs=1e-6)
    assert result.mse == pytest.approx((expectation - 19) ** 2 + variance, abs=1e-5)
    assert result.dof == pytest.approx(2 * expectation**2 / variance, rel=1e-6)
    assert result.exact
    assert result.messages() == []


@st.composite
def forms(draw):
    m = draw(st.integers(2, 30) | st.just(N - 1))
    if draw(st.booleans()) and draw(st.booleans()):
        name = draw(st.sampled_from(list(WINDOWS)))
        return jo.LagWindow(m, name), window_matrix(name, N, m)
    name = draw(st.just("means") | st.sampled_from(NAMES))
    stride = min(draw(st.just(1) | st.just(m) | st.integers(1, m + 2)), N - m)
    return jo.QuadraticForm(kernel(name), m, stride), series_matrix(name, N, m, stride)


@settings(max_examples=150)
@given(forms(), forms(), st.sampled_from([1, 2, N]))
def test_moments_and_covariances_equal_dense_matrices(first, second, reach):
    (one, a), (other, b) = first, second
    process, lags = Autocovariance([2, *DAMPED[1:reach]]), DAMPED * (np.arange(N) < reach)
    lags[0] = 2
    result = moments(one, process, n=N)
    np.testing.assert_allclose(
        [result.expectation, result.variance], normal_moments(a, lags), rtol=1e-9
    )
    r = linalg.toeplitz(lags)
    expected = 2 * np.trace(a @ r @ b @ r)
    assert covariance(one, other, process, n=N) == pytest.approx(expected, rel=1e-8, abs=1e-11)


def test_a_custom_kernel_of_full_rank_and_combinations():
    # The sample variance of each batch is CvM-like in rank, and easy to write out.
    within = jo.kernels.Custom(lambda i, j, m: ((i == j) - 1 / m) / (m - 1))
    q = sum(np.pad((np.eye(20) - 1 / 20) / 19, (s, N - 20 - s)) for s in range(N - 19)) / (N - 19)
    means = [series_matrix("means", N, m, 1) for m in (10, 3, 11)]
    cases = [
        (jo.QuadraticForm(within, 20, 1), q),
        (jo.OverlappingCramerVonMises(9, "g2"), series_matrix("g2", N, 9, 1)),
        (jo.Lugsail(jo.OverlappingBatchMeans(10)), 2 * means[0] - means[1]),
        (jo.OverlappingBatchMeans(10.25), 0.75 * means[0] + 0.25 * means[2]),
        (
            jo.WeightedSum([jo.LagWindow(5), jo.QuadraticForm(within, 20, 1)], [0.3, 0.7]),
            0.3 * window_matrix("bartlett", N, 5) + 0.7 * q,
        ),
    ]
    r = linalg.toeplitz(DAMPED)
    for (one, a), (other, b) in itertools.combinations_with_replacement(cases, 2):
        actual = covariance(one, other, Autocovariance(DAMPED), n=N)
        assert actual == pytest.approx(2 * np.trace(a @ r @ b @ r), rel=1e-9)


def test_short_batches_on_a_very_slow_process_lose_no_digits():
    n, lags = 400, 0.9999 ** np.arange(400)
    result = moments(jo.OverlappingCramerVonMises(5, "g4"), AR1(0.9999), n=n)
    expected = normal_moments(series_matrix("g4", n, 5, 1), lags - 1)  # blind to a constant
    np.testing.assert_allclose([result.expectation, result.variance], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("estimator", "variance"),
    [
        (jo.OverlappingBatchMeans(50_000), 2 / 28.24),
        (jo.OverlappingCramerVonMises(50_000, "g2"), None),
        (jo.LagWindow(50_000), None),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_million_observations_reach_the_limit(estimator, variance):
    result = moments(estimator, AR1(0.9), n=10**6)
    small = series_matrix("g2", 1200, 60, 1)
    if isinstance(estimator, jo.LagWindow):
        small = window_matrix("bartlett", 1200, 60)
    dof = 2 / variance if variance else np.trace(small) ** 2 / np.sum(small**2)
    assert result.dof == pytest.approx(dof, rel=0.005)


@pytest.mark.parametrize(
    ("make", "matrix"),
    [
        (jo.BatchMeans, lambda m: series_matrix("means", N, m, m)),
        (lambda m: jo.OverlappingCramerVonMises(m, "g2"), lambda m: series_matrix("g2", N, m, 1)),
        (lambda m: jo.LagWindow(m, "parzen"), lambda m: window_matrix("parzen", N, m)),
    ],
    ids=["batch means", "bridge", "window"],
)
@pytest.mark.slow
def test_a_traced_size_and_process_have_the_right_gradients(x64, make, matrix):
    traces = []

    @jax.jit
    def at(m, phi, direction):
        traces.append(m)
        return jax.jvp(lambda m, phi: moments(make(m), AR1(phi), n=N).mse, (m, phi), direction)

    def dense(m, phi):
        q = (1 - m % 1) * matrix(int(m)) + m % 1 * matrix(int(m) + 1)
        expectation, variance = normal_moments(q, phi ** np.arange(N))
        return (expectation - (1 + phi) / (1 - phi)) ** 2 + variance

    for m in (2.0, 7.0, 29.0):
        assert at(m, 0.6, (0.0, 0.0))[0] == pytest.approx(dense(m, 0.6), rel=1e-9)
    for dm, dphi in ((1.0, 0.0), (0.0, 1.0)):
        ahead, behind = (dense(7.3 + h * dm, 0.6 + h * dphi) for h in (1e-5, -1e-5))
        assert at(7.3, 0.6, (dm, dphi))[1] == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)
    # What the search for the best size relies on.
    assert at(7.5, 0.6, (1.0, 0.0))[1] == pytest.approx(dense(8, 0.6) - dense(7, 0.6), rel=1e-8)
    assert np.isnan(at(100.0, 0.6, (0.0, 0.0))[0])
    assert len(traces) == 1


def test_gradients_reach_a_weights_coefficients_and_a_queue(x64):
    def mse(parameters):
        weight = lambda t: parameters[0] + parameters[1] * t * (1 - t)  # noqa: E731
        return moments(jo.OverlappingArea(20, weight), MM1(parameters[2]), n=200).mse

    point = np.array([840**0.5 / 2, -3 * 840**0.5, 0.4])
    differences = [(mse(point + h) - mse(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(mse))(point), differences, rtol=1e-5)


def test_each_series_its_own_size_in_float32():
    sizes = jnp.array([62.0, 100.0, 0.5])
    result = jax.vmap(lambda m: moments(jo.OverlappingBatchMeans(m), AR1(0.9), n=2_000))(sizes)
    np.testing.assert_allclose(result.variance[:2], [13.851021, 24.311142], rtol=1e-4)
    assert result.status.tolist() == [0, 0, jo.Status.BAD_PARAMETER]


def test_approximations_say_so():
    queue = moments(jo.BatchMeans(100), MM1(0.5), n=2_000)
    assert not queue.exact
    assert "normal process" in str(queue)
    assert "start is ignored" in str(moments(jo.BatchMeans(100), AR1(0.5, start=9), n=2_000))
    function = moments(jo.OverlappingBatchMeans(62), lambda k: 0.9**k, n=2_000)
    assert not function.exact
    assert function.bias == pytest.approx(16.006333 - 19, abs=1e-6)


@pytest.mark.parametrize(
    ("estimator", "process", "words"),
    [
        (jo.BatchMeans(), AR1(0.5), "Give a batch_size"),
        (jo.InitialSequence(), AR1(0.5), "jo.study"),
        (jo.BatchMeans(60), AR1(0.5), "at most 50"),
        (jo.BatchMeans(10), np.ones(3), "jo.theory.Autocovariance"),
        (jo.BatchMeans(10), jo.processes.MG1(0.5), "not known"),
        (jo.BatchMeans(10), AR1(1, noise_std=1, start=0), "no steady state"),
        (jo.BatchMeans(10), lambda k: (1 + k) ** -0.5, "not died out"),
    ],
)
def test_wrong_arguments_name_the_cure(estimator, process, words):
    with pytest.raises((ValueError, TypeError), match=words):
        moments(estimator, process, n=100)
