"""Textbook confidence intervals from any estimator."""

from jaxout._intervals.covariance import LongRunCovariance, long_run_covariance
from jaxout._intervals.from_estimator import (
    check_dof,
    for_mean,
    mean_interval,
    variance_parameter_interval,
    with_dof,
)
from jaxout._intervals.functions import function_interval, ratio_interval, variance_interval
from jaxout._intervals.regenerative import RegenerativeInterval, regenerative_interval
