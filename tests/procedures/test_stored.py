"""Each procedure on stored series of one width, so that it is compiled once."""

import functools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from support.analyses import waits

from jaxout import Status
from jaxout.procedures import ASAP3, SPSTS, WASSP, Sequem, Sequest, Skart

pytestmark = pytest.mark.filterwarnings("ignore::jaxout.DataWarning")

N, PHI = 1 << 17, 0.7
PROCEDURES = {
    repr(procedure): functools.partial(procedure, confidence=0.8)
    for procedure in (Skart(), ASAP3(), WASSP(), SPSTS(), Sequest(0.9), Sequem(0.03))
}
each_procedure = pytest.mark.parametrize("procedure", PROCEDURES.values(), ids=PROCEDURES)


def ar1(seed, phi=PHI, n=N):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=n))


def batch_means(y, k, m):
    return y[: k * m].reshape(k, m).mean(1)


def lag_one(z):
    z = z - z.mean()
    return z[1:] @ z[:-1] / (z @ z)


def looks_random(z):
    c = 1 - np.sum(np.diff(z) ** 2) / (2 * len(z) * z.var())
    return abs(c) < stats.norm.ppf(0.9) * math.sqrt((len(z) - 2) / (len(z) ** 2 - 1))


def willink(t, z):
    beta = stats.skew(z, bias=False) / (6 * math.sqrt(len(z)))
    return (np.cbrt(1 + 6 * beta * (t - beta)) - 1) / (2 * beta)


def skart_warmup_and_size(y):
    k, m = 1280, 16 if abs(stats.skew(y[256:1280], bias=False)) > 4 else 1
    for failures in range(50):
        z = batch_means(y, k, m)
        for d in range(4 if abs(stats.skew(z[k // 5 :], bias=False)) > 0.5 else 11):
            if looks_random(z[d :: d + 1]):
                count = min(math.ceil(k // (d + 1) / 0.9**failures), k, 1024)
                return d * m, max(m, (k - d) * m // count)
        k, m = math.ceil(0.9 * k), math.ceil(math.sqrt(2) * m)


@pytest.mark.parametrize(("phi", "power"), [(0.7, 1), (0.97, 1), (0.9, 2), (0.8, 6)])
def test_skart_follows_its_steps(phi, power):
    y = ar1(1, phi, 32_000) ** power
    result, (warmup, m) = Skart()(y, confidence=0.8), skart_warmup_and_size(y)
    m = max(m, (len(y) - warmup) // 1024)
    k = (len(y) - warmup) // m
    assert (result.status, result.batch_size, result.warmup) == (0, m, len(y) - k * m)
    z = batch_means(y[result.warmup :], k, m)
    error = math.sqrt((1 + lag_one(z)) / (1 - lag_one(z)) * z.var(ddof=1) / k)
    apart = z[:: math.ceil(warmup / m) + 1]
    t = stats.t.ppf(0.9, len(apart) - 1)
    expected = z.mean() - error * willink(np.array([t, -t]), apart)
    assert_allclose([result.lower, result.upper], expected, 1e-8)
    assert_allclose(result.ess, y[result.warmup :].var() / error**2, 1e-8)


@pytest.mark.slow
def test_sequest_and_sequem_follow_their_formulas():
    y = ar1(2)
    for procedure, k, c, level in (Sequest(0.9), 32, 1, 0.9), (Sequem(0.03), 16, 3, 1 - 0.97**3):
        result = procedure(y, confidence=0.8)
        batches = y[result.warmup :].reshape(k, c, -1).min(axis=1)
        z = np.quantile(batches, level, axis=1, method="inverted_cdf")
        estimate = np.quantile(batches, level, method="inverted_cdf")
        inflation = max((1 + lag_one(z)) / (1 - lag_one(z)), 1)
        error = math.sqrt(inflation * np.sum((z - estimate) ** 2) / (k - 1) / k)
        arm = np.abs(willink(stats.t.ppf([0.1, 0.9], k - 1), z)).max()
        assert result.estimate == estimate
        assert_allclose(result.half_width, arm * error, 1e-8)


def test_sequest_refuses_batches_too_short_to_reach_the_tail():
    # A batch of a few hundred waits seldom holds one above the 0.99 quantile.
    assert not any(Sequest(0.99)(waits(30_000, 0.8, seed=seed)).ok for seed in range(40))


@each_procedure
@pytest.mark.slow
def test_coverage_and_the_variance_parameter(procedure):
    runs, p = 100, getattr(procedure.func, "p", None)
    truth = 0 if p is None else stats.norm.ppf(p) / math.sqrt(1 - PHI**2)
    results = [procedure(ar1(seed)) for seed in range(runs)]
    assert np.mean([r.lower < truth < r.upper for r in results]) > 0.8 - 3 * 0.4 / runs**0.5
    if p is None:
        logs = np.log([r.variance_parameter * (1 - PHI) ** 2 for r in results])
        assert abs(logs.mean()) < 0.03 + 3 * stats.sem(logs)
    if isinstance(procedure.func, SPSTS):
        covered = [
            r.variance_parameter_lower < (1 - PHI) ** -2 < r.variance_parameter_upper
            for r in results
        ]
        assert np.mean(covered) > 0.8 - 3 * 0.4 / runs**0.5


@each_procedure
@pytest.mark.slow
def test_it_says_how_much_more_it_wants(procedure):
    y = ar1(3)
    result = procedure(y)
    assert result.ok
    assert result.required_n == N
    assert procedure(y, half_width=2 * result.half_width).ok
    wide = procedure(y, half_width=result.half_width / 10)
    assert wide.status == Status.BUDGET_SPENT
    assert 1.9 * N < wide.required_n < 2.1 * N
    assert "more observations" in str(wide)


@each_procedure
def test_units_offsets_and_a_wild_start(procedure):
    y = ar1(3)
    plain = procedure(y)
    for unit, offset in (1e-200, 0), (1e150, 0), (1, 1e9):
        result = procedure(unit * y + offset)
        assert (result.warmup, result.batch_size) == (plain.warmup, plain.batch_size)
        assert_allclose(result.half_width, unit * plain.half_width, 1e-4)
    wild = procedure(np.r_[1e12, -1e9, y[2:]])
    assert wild.ok
    assert abs(wild.estimate - plain.estimate) < plain.half_width


@each_procedure
def test_hopeless_series_are_flagged(procedure):
    noise = ar1(5, 0)
    constant = procedure(np.full(N, 0.1))
    assert (constant.estimate, constant.half_width, constant.status) == (
        0.1,
        0,
        Status.NO_VARIATION,
    )
    assert np.isnan(constant.ess)
    broken = procedure(np.r_[noise[:9000], np.inf, noise[9001:]])
    assert broken.status == Status.NOT_FINITE
    assert np.isnan(broken.estimate)
    tail = procedure(np.r_[noise[:100], np.zeros(N - 100)])
    assert (tail.estimate, tail.warmup, tail.status) == (0, 100, Status.NO_VARIATION)
    assert procedure(noise + np.arange(N) / 5000).status & Status.NOT_STEADY
    assert not any(procedure(ar1(seed, 1)).ok for seed in range(10))


def test_a_quantile_at_an_atom_is_flagged():
    result = Sequest(0.9)(np.round(ar1(6) / 2), confidence=0.8)
    assert (result.estimate, result.status) == (1, Status.DISCRETE)


def test_wrong_arguments_raise():
    with pytest.raises(ValueError, match="between 0 and 1"):
        Sequest(99)
    with pytest.raises(ValueError, match="memory"):
        Sequem(0.9999, memory=10**5)
    with pytest.raises(ValueError, match="relative"):
        Skart()(np.ones(10), relative=-1)
