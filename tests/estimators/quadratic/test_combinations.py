import jax
import numpy as np
import pytest
from support.definitions import ar1, series_matrix
from support.dense import dof, window_matrix

import jaxout as jo
from jaxout._estimators.quadratic import gaussian

N = 60
Y = ar1(N)


def least_variance(parts):
    weights = np.linalg.solve([[np.sum(a * b) for a in parts] for b in parts], np.ones(len(parts)))
    return weights / weights.sum()


def optimal(m):
    parts = [series_matrix(name, N, k, 1) for name in ("f2", "means") for k in (m, 5 * m // 2)]
    return least_variance(parts), np.tensordot(least_variance(parts), parts, 1)


def combination(m):
    parts = [jo.OverlappingArea(weight="f2"), jo.OverlappingBatchMeans()]
    return jo.OptimalCombination(parts, m, multiples=(1, 2.5))


@pytest.mark.parametrize(
    ("estimator", "q"),
    [
        (
            jo.Lugsail(jo.BatchMeans(11), ratio=2, weight=0.25),
            (series_matrix("means", N, 11, 11) - 0.25 * series_matrix("means", N, 5, 5)) / 0.75,
        ),
        (
            jo.WeightedSum([jo.LagWindow(5, "parzen"), jo.CramerVonMises(7)], [0.3, 0.7]),
            0.3 * window_matrix("parzen", N, 5) + 0.7 * series_matrix("g0", N, 7, 7),
        ),
        (combination(7), optimal(7)[1]),
    ],
    ids=["lugsail", "weighted sum", "optimal"],
)
def test_estimate_and_dof_equal_the_definition(estimator, q):
    result = jo.variance_parameter_interval(Y, estimator)
    assert (result.estimate, result.dof) == pytest.approx((Y @ q @ Y, dof(q)), rel=1e-9)


def test_the_optimal_weights_come_from_the_kernels():
    np.testing.assert_allclose(combination(7).weights(N).ravel(), optimal(7)[0], rtol=1e-9)
    twice = jo.OptimalCombination(jo.OverlappingBatchMeans(), 5, multiples=(1, 1))
    np.testing.assert_allclose(twice.weights(N), [[0.5, 0.5]], atol=0.01)


def test_a_traced_base_size(x64):
    def at(m):
        lugsail = jo.variance_parameter_interval(Y, jo.Lugsail(jo.LagWindow(m)))
        best = jo.OptimalCombination(jo.OverlappingArea(weight="f2"), m, multiples=(1, 2))
        return lugsail.estimate, lugsail.dof, best(Y)

    q = 2 * window_matrix("bartlett", N, 9) - window_matrix("bartlett", N, 3)
    parts = [series_matrix("f2", N, m, 1) for m in (9, 18)]
    best = np.tensordot(least_variance(parts), parts, 1)
    np.testing.assert_allclose(jax.jit(at)(9), [Y @ q @ Y, dof(q), Y @ best @ Y], rtol=1e-9)


def test_the_dof_of_a_very_long_series_are_scaled_from_a_shorter_one():
    lugsail, n = jo.Lugsail(jo.OverlappingBatchMeans(300)), 200_000
    terms, white = lugsail._terms(n), np.ones(1)
    exact = (
        2 * gaussian.expectation_of(terms, white) ** 2 / gaussian.covariance_of(terms, terms, white)
    )
    assert lugsail._dof(n, 300, 300) == pytest.approx(exact, rel=0.005)


def test_a_sum_with_a_part_that_is_no_quadratic_form_takes_the_fewest_dof():
    parts = [jo.Autoregressive(0), jo.BatchMeans(5)]
    each = [jo.variance_parameter_interval(Y, part) for part in parts]
    result = jo.variance_parameter_interval(Y, jo.WeightedSum(parts))
    assert float(jax.jit(jo.WeightedSum(parts))(Y)) == pytest.approx(result.estimate, rel=1e-5)
    assert result.estimate == pytest.approx(np.mean([part.estimate for part in each]))
    assert result.std_error == pytest.approx(np.mean([part.std_error for part in each]))


@pytest.mark.slow
def test_in_a_study_the_optimal_combination_beats_its_parts_and_theory_holds():
    process, n = jo.processes.AR1(0.5), 1_000
    parts = {str(m): jo.OverlappingArea(m, "f2") for m in (40, 80, 120)}
    entries = parts | {
        "best": jo.OptimalCombination(jo.OverlappingArea(weight="f2"), 40),
        "window": jo.LagWindow(40, "flat_top"),
    }
    study = jo.study(process, entries, n=n, replications=6_000, key=jax.random.key(0))
    for name, estimator in entries.items():
        exact, found = jo.theory.moments(estimator, process, n=n), study[name]
        assert abs(found.expectation - exact.expectation) < 4 * found.std_error.expectation
        assert abs(found.variance - exact.variance) < 4 * found.std_error.variance
    for name in parts:
        assert study["best"].variance < study[name].variance - 2 * study[name].std_error.variance


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jo.Lugsail(jo.InitialSequence()), "batch size or bandwidth"),
        (lambda: jo.Lugsail(jo.Area(5)), "at least 6"),
        (lambda: jo.Lugsail(jo.Area(50), ratio=1), "above 1"),
        (lambda: jo.Lugsail(jo.Area(50), weight=1), "below 1"),
        (lambda: jo.OptimalCombination(jo.OverlappingArea(5), 5), "none to its estimators"),
        (lambda: jo.OptimalCombination(jo.OverlappingArea(), 30)(Y), "at most 20"),
        (lambda: jo.WeightedSum([jo.Area(5)], [0.5, 0.5]), "one number for each"),
    ],
)
def test_wrong_arguments_name_the_cure(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_weights_that_do_not_sum_to_one_warn():
    with pytest.warns(UserWarning, match="tend to 2 σ²"):
        jo.WeightedSum([jo.Area(5), jo.BatchMeans(5)], [1, 1])
