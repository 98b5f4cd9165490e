"""The estimators that fit or truncate according to the data."""

import arviz
import jax
import numpy as np
import pytest
from scipy import optimize, signal
from statsmodels.regression.linear_model import yule_walker
from statsmodels.tsa import stattools
from statsmodels.tsa.arima.estimators.innovations import innovations_mle
from support.definitions import ar1

import jaxout as jo

N = 2_000
STACK = np.stack([ar1(N, phi, seed) for seed, phi in enumerate([0.3, 0.7, 0.9, 0.9, 0.95, 0.97])])


def geyer(y, shape):
    lags = stattools.acovf(y)
    pairs = lags.reshape(-1, 2).sum(1)
    pairs = np.append(pairs[: np.argmax(pairs <= 0)], 0)
    if shape != "positive":
        pairs = np.minimum.accumulate(pairs)
    if shape == "convex":
        pairs = np.cumsum([pairs[0], *optimize.isotonic_regression(np.diff(pairs)).x])
    return 2 * pairs.sum() - lags[0]


@pytest.mark.parametrize("shape", ["positive", "monotone", "convex"])
def test_initial_sequences_equal_their_definitions(shape):
    expected = [geyer(y, shape) for y in STACK]
    np.testing.assert_allclose(jo.InitialSequence(shape)(STACK), expected, rtol=1e-9)


def test_the_monotone_sequence_agrees_with_arviz():
    for y, actual in zip(STACK, jo.InitialSequence()(STACK), strict=True):
        # ArviZ lowers each autocorrelation after the first by 1/(n − 1), and adds the next even
        # one if it is positive. Undo both.
        rho = stattools.acf(y, nlags=N - 1)
        stop = np.argmax(rho.reshape(-1, 2).sum(1) <= 0)
        shift = 1 / (N - 1)
        ess = arviz.ess(y[None], method="identity")
        tau = N / ess + (4 * stop - 2) * shift - max(rho[2 * stop] - shift, 0)
        assert actual == pytest.approx(tau * y.var(), rel=1e-9)


def test_strong_negative_correlation_keeps_the_initial_sequence_near_the_truth():
    stack = np.stack([ar1(N, -0.95, seed) for seed in range(60)]).reshape(-1, *STACK.shape)
    ratios = np.ravel([jo.InitialSequence()(rows) for rows in stack]) / (0.05 / 1.95)
    assert ratios.min() > 0
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)


def test_autoregression_agrees_with_statsmodels_and_chooses_by_aic():
    y = signal.lfilter([1, 0.6], [1], STACK[1])
    fits = {p: yule_walker(y, p, method="mle", result_object=False) for p in range(1, 34)}
    best = min(fits, key=lambda p: 2 * N * np.log(fits[p][1]) + 2 * p)
    assert best > 2
    for estimator, p in ((jo.Autoregressive(), best), (jo.Autoregressive(1), 1)):
        phi, deviation = fits[p]
        result = jo.variance_parameter_interval(y, estimator)
        expected = deviation**2 * N / (N - p - 1) / (1 - phi.sum()) ** 2
        assert result.estimate == pytest.approx(expected, rel=1e-9)
    assert result.dof == pytest.approx((N - 2) / (1 + 2 * (1 + phi[0]) / (1 - phi[0])))


@pytest.mark.parametrize(("ar", "ma"), [([0.98], [-0.9]), ([1.2, -0.5], [0.4])])
@pytest.mark.slow
def test_arma_agrees_with_exact_maximum_likelihood(ar, ma):
    noise = np.random.default_rng(1).normal(size=N + 500)
    y = signal.lfilter([1, *ma], [1, *-np.array(ar)], noise)[500:]
    fit, _ = innovations_mle(y, (len(ar), 0, len(ma)), start_params=[*ar, *ma, 1])
    expected = fit.sigma2 * ((1 + fit.ma_params.sum()) / (1 - fit.ar_params.sum())) ** 2
    result = jo.variance_parameter_interval(y, jo.ARMA(len(ar), len(ma)))
    # Two efficient fits to one series differ by a small part of their standard error.
    assert abs(result.estimate - expected) < 0.3 * result.std_error


@pytest.mark.parametrize(
    ("points", "degree", "factor", "dof"), [(25, 2, 0.882, 7), (50, 1, 0.974, 37)]
)
def test_heidelberger_welch_equals_a_polynomial_fit(points, degree, factor, dof):
    y = STACK[2]
    power = np.abs(np.fft.fft(y)[1 : 2 * points + 1]) ** 2 / N
    frequencies = (4 * np.arange(1, points + 1) - 1) / (2 * N)
    logarithms = np.log(power.reshape(-1, 2).mean(1)) + 0.270
    expected = factor * np.exp(np.polyfit(frequencies, logarithms, degree)[-1])
    result = jo.variance_parameter_interval(y, jo.HeidelbergerWelch(points, degree))
    assert result.estimate == pytest.approx(expected, rel=2e-3)
    assert result.dof == pytest.approx(dof, abs=0.8)


@pytest.mark.parametrize(
    "estimator",
    [jo.InitialSequence("convex"), jo.Autoregressive(), jo.ARMA(), jo.HeidelbergerWelch()],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.slow
def test_gradients_agree_with_finite_differences(x64, estimator):
    y, direction = STACK[1, :300], STACK[0, :300]
    rows = y + np.array([[0], [1e-5], [-1e-5]]) * direction
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimator)))(rows)
    assert float(slopes[0] @ direction) == pytest.approx(
        float(values[1] - values[2]) / 2e-5, rel=1e-5
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jo.InitialSequence("concave"), "'positive', 'monotone'"),
        (lambda: jo.Autoregressive(20)(np.ones(20)), "at least 22"),
        (lambda: jo.Autoregressive(2, max_order=5), "not both"),
        (lambda: jo.ARMA(0, 0), "positive"),
        (lambda: jo.HeidelbergerWelch(2), "at least 3"),
    ],
)
def test_wrong_arguments_name_the_cure(call, words):
    with pytest.raises(ValueError, match=words):
        call()
