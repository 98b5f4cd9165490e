"""Exact and large-sample moments of estimators, and the batch sizes that follow from them.

A `process` here is one of `jo.processes`, a `jo.Model` with an autocovariance, a function from
lags to autocovariances, or an `Autocovariance`. It is taken to be in steady state.
"""

from jaxout.theory._autocovariance import Autocovariance
from jaxout.theory._formulas import (
    HalfWidth,
    Optimum,
    asymptotic_moments,
    expected_sample_variance,
    gamma,
    half_width_moments,
    optimal_batch_size,
    variance_parameter,
)
from jaxout.theory._moments import Moments, covariance, moments
from jaxout.theory._tuning import tune_batch_size

__all__ = [
    "Autocovariance",
    "HalfWidth",
    "Moments",
    "Optimum",
    "asymptotic_moments",
    "covariance",
    "expected_sample_variance",
    "gamma",
    "half_width_moments",
    "moments",
    "optimal_batch_size",
    "tune_batch_size",
    "variance_parameter",
]
