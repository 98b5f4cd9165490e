import warnings

import numpy as np
import pytest
from scipy import stats
from support.definitions import ar1, estimate

import jaxout as jo

SIX = [
    jo.BatchMeans(100),
    jo.OverlappingBatchMeans(100),
    jo.Area(100, "f2"),
    jo.OverlappingArea(100, "f2"),
    jo.CramerVonMises(100, "g2"),
    jo.OverlappingCramerVonMises(100, "g2"),
]
Y = ar1(4001)


def test_the_batch_means_example():
    y = np.repeat([3.2, 4.3, 5.1, 4.2, 4.6], 200)
    result = jo.mean_interval(y, jo.BatchMeans(200))
    assert (result.lower, result.upper, result.dof) == pytest.approx((3.4135, 5.1465, 4), abs=1e-4)
    assert jo.BatchMeans(200)(y) == pytest.approx(97.4)


def test_both_intervals_follow_their_formulas_and_the_mean_uses_every_value():
    v = estimate("means", Y, 100, 100)
    mean = jo.mean_interval(Y, SIX[0], confidence=0.9, dof=12.5)
    assert mean.estimate == pytest.approx(Y.mean())
    assert mean.half_width == pytest.approx(stats.t.ppf(0.95, 12.5) * np.sqrt(v / 4001), rel=1e-9)
    variance = jo.variance_parameter_interval(Y, SIX[0], confidence=0.9)
    expected = 39 * v / stats.chi2.ppf([0.95, 0.05], 39)
    np.testing.assert_allclose([variance.lower, variance.upper], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "dof"),
    [
        (jo.OverlappingBatchMeans(1000), 28.2),
        (jo.OverlappingArea(1000, "f0"), 56.3),
        (jo.OverlappingArea(1000, "f2"), 47.0),
    ],
)
def test_known_degrees_of_freedom_at_twenty_batches(estimator, dof):
    assert estimator._batching(20_000, 1000).dof() == pytest.approx(dof, abs=0.05)


@pytest.mark.parametrize("estimator", SIX, ids=repr)
def test_hard_inputs_side_by_side(estimator):
    gap, rare = Y.copy(), np.zeros(4001)
    gap[0], rare[[1517, 3040]] = np.nan, 1
    rows = [
        Y,
        1e9 + Y,
        1e-200 * Y,
        1e150 * Y,
        0 * Y,
        0 * Y + 0.1,
        gap,
        np.append(Y[1:], np.inf),
        rare,
        ar1(4001, -0.95),
    ]
    with pytest.warns(jo.DataWarning) as caught:
        result = jo.mean_interval(np.stack(rows), estimator)
    assert len(caught) == 1
    constant, broken = jo.Status.NO_VARIATION, jo.Status.NOT_FINITE
    assert result.status.tolist() == [0, 0, 0, 0, constant, constant, broken, broken, 0, 0]
    width = result.half_width
    np.testing.assert_allclose(width[1:4] / [1, 1e-200, 1e150], width[0], rtol=1e-7)
    np.testing.assert_array_equal([result.lower[4:6], result.upper[4:6]], [[0, 0.1]] * 2)
    assert np.isnan([result.estimate[6:8], result.lower[6:8], result.upper[6:8]]).all()
    assert result.estimate[8] == pytest.approx(2 / 4001)
    assert 0 < result.std_error[9] < 4001**-0.5


def test_a_variance_parameter_that_no_float_holds_is_flagged():
    with pytest.warns(jo.DataWarning, match="Rescale"):
        result = jo.variance_parameter_interval(np.stack([1e-200 * Y, 1e200 * Y]), SIX[0])
    assert (result.status == jo.Status.OUT_OF_RANGE).all()


def test_a_negative_estimate_is_kept_and_flagged():
    y = np.tile([1.0, -1] + [0] * 98, 5)
    with pytest.warns(jo.DataWarning, match="not positive"):
        assert SIX[4](y) == pytest.approx(estimate("g2", y, 100, 100))
    with pytest.warns(jo.DataWarning):
        result = jo.mean_interval(y, SIX[4])
    assert result.status == jo.Status.NEGATIVE_VARIANCE
    assert np.isnan(result.lower)


@pytest.mark.parametrize("n", [0, 1, 10])
def test_an_automatic_size_flags_too_few_values(n):
    with pytest.warns(jo.DataWarning, match="too few"):
        result = jo.mean_interval(Y[:n], jo.OverlappingBatchMeans())
    assert result.status == jo.Status.TOO_FEW
    assert np.isnan(result.lower)


def test_columns_meant_as_series():
    columns = Y[:3000].reshape(1000, 3)
    with pytest.warns(jo.DataWarning, match="axis=0"):
        jo.mean_interval(columns, jo.BatchMeans())
    expected = [estimate("means", column, 100, 100) for column in columns.T]
    np.testing.assert_allclose(SIX[0](columns, axis=0), expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"confidence": 95}, "pass 0.95"),
        ({"dof": 0}, "dof"),
        ({"axis": 1}, "axis=1"),
        ({"estimator": jo.Area}, "parentheses"),
    ],
)
def test_wrong_arguments_name_the_cure(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jo.mean_interval(Y, **{"estimator": SIX[0], **options})


def test_six_estimators_agree_on_gromacs_output(shared_data):
    y = np.loadtxt(shared_data / "gromacs_benzene_dhdl.xvg", comments=("#", "@"))[:, 1]
    by_pymbar = np.sqrt(1.0559 * y.var() / len(y))
    for estimator in SIX:
        with warnings.catch_warnings(action="error"):
            result = jo.mean_interval(y, estimator)
        assert result.estimate == pytest.approx(y.mean())
        # A standard error from ν degrees of freedom has a relative error of 1/√(2ν).
        assert abs(result.std_error / by_pymbar - 1) < 3 / np.sqrt(2 * result.dof)
