"""Estimators of the variance parameter σ² from one series."""

from jaxout._estimators.arma import ARMA
from jaxout._estimators.autocovariance import autocorrelation, autocovariance
from jaxout._estimators.autoregressive import Autoregressive
from jaxout._estimators.bands import band_edges
from jaxout._estimators.estimator import (
    LEAST_AUTOMATIC,
    Assessment,
    Estimate,
    Estimator,
    assessed,
    check_estimator,
    too_few,
)
from jaxout._estimators.initial_sequence import InitialSequence
from jaxout._estimators.log_periodogram import HeidelbergerWelch
from jaxout._estimators.quadratic.batch import (
    Area,
    BatchEstimator,
    BatchMeans,
    CramerVonMises,
    OverlappingArea,
    OverlappingBatchMeans,
    OverlappingCramerVonMises,
    QuadraticForm,
)
from jaxout._estimators.quadratic.combinations import Lugsail, OptimalCombination
from jaxout._estimators.quadratic.gaussian import covariance_of, expectation_of, over_both_signs
from jaxout._estimators.quadratic.lag_window import LagWindow
from jaxout._estimators.quadratic.matrices import Terms
from jaxout._estimators.quadratic.pilot import fitted_autocovariance
from jaxout._estimators.quadratic.sized import SizedEstimator, check_sized
from jaxout._estimators.quadratic.sliding_moments import Streamable
from jaxout._estimators.quadratic.streamed import Source, assess_streamed
from jaxout._estimators.quadratic.weighted_sum import WeightedSum
from jaxout._estimators.regenerative import Regenerative, assess_cycles
