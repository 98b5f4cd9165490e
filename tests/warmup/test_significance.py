import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from jaxout import Status, warmup

RNG = np.random.default_rng(0)
RUNS, N = 1000, 1000
NULL = signal.lfilter([1], [1, -0.5], RNG.normal(size=(RUNS, N + 50)))[:, 50:]
FADING = np.exp(-np.arange(N) / 100)
Y = NULL[0] - 2 * FADING
ALTERNATIVES = {
    warmup.maximum_test: NULL - 4 * FADING,
    warmup.area_test: NULL - 4 * FADING,
    warmup.variance_test: NULL * (1 + 3 * FADING),
    warmup.change_point: NULL + (np.arange(N) > 700),
}


def test_schrubens_statistics_follow_their_definitions():
    k = np.arange(1, N + 1)
    s = k * Y.mean() - Y.cumsum()
    variance = 50 * Y[500:].reshape(10, 50).mean(1).var(ddof=1)
    t = 45**0.5 * np.sum((1 - k / N) * s) / (N**1.5 * variance**0.5)
    result = warmup.area_test(Y, direction="low")
    assert_allclose([result.statistic, result.p_value], [t, stats.t.sf(t, 9)])
    assert_allclose(warmup.area_test(Y, direction="high").p_value, stats.t.cdf(t, 9))
    at = k[s.argmax()] / N
    f = s.max() ** 2 / (3 * N * variance * at * (1 - at))
    result = warmup.maximum_test(-Y, direction="high")
    assert_allclose([result.statistic, result.p_value], [f, stats.f.sf(f, 3, 9)])


@pytest.mark.parametrize("test", ALTERNATIVES)
@pytest.mark.slow
def test_size_and_power(test):
    size = np.mean(test(NULL).p_value < 0.05)
    assert 0.01 < size < 0.05 + 3 * (0.05 * 0.95 / RUNS) ** 0.5
    assert np.mean(test(ALTERNATIVES[test]).p_value < 0.05) > 0.9


def test_the_change_point_is_the_least_squares_split():
    best = min(range(1, N), key=lambda k: k * Y[:k].var() + (N - k) * Y[k:].var())
    result = warmup.change_point(Y)
    assert result.location == best
    assert_allclose([result.before, result.after], [Y[:best].mean(), Y[best:].mean()])
    assert f"for {best} observations" in str(result)


def test_von_neumann():
    c = 1 - np.sum(np.diff(Y[:30]) ** 2) / (2 * 30 * Y[:30].var())
    result = warmup.von_neumann_test(Y[:30])
    assert_allclose(
        [result.statistic, result.p_value], [c, 2 * stats.norm.sf(c / (28 / 899) ** 0.5)]
    )
    size = np.mean(warmup.von_neumann_test(RNG.normal(size=(4000, 30))).p_value < 0.2)
    assert abs(size - 0.2) < 3 * (0.16 / 4000) ** 0.5


@pytest.mark.parametrize("n", [3, 4, 5, 6, 7, 11, 12, 13, 64, 300, 1000])
def test_shapiro_wilk_matches_scipy(n):
    for z in (NULL[1, :n], np.exp(NULL[2, :n] / 4), np.round(3 * NULL[3, :n])):
        result, expected = warmup.shapiro_wilk_test(z), stats.shapiro(z)
        assert_allclose(result.statistic, expected.statistic, 1e-6)
        assert_allclose(result.p_value, expected.pvalue, 1e-4, 1e-12)


@pytest.mark.filterwarnings("ignore::jaxout.DataWarning")
@pytest.mark.parametrize("test", [*ALTERNATIVES, warmup.von_neumann_test, warmup.shapiro_wilk_test])
def test_hard_inputs(test):
    for y in (1e9 + Y, 1e-200 * Y, 1e150 * Y):
        assert_allclose(test(y).statistic, test(Y).statistic, 1e-5)
    for y, flag in [
        (np.full(N, 0.1), Status.NO_VARIATION),
        (np.r_[Y[1:], np.inf], Status.NOT_FINITE),
        (np.r_[np.nan, Y[1:]], Status.NOT_FINITE),
        (Y[:2], Status.TOO_FEW),
    ]:
        result = test(y)
        assert result.status & flag
        assert np.isnan(result.p_value)
        assert "Caution" in str(result)
