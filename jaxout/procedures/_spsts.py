"""SPSTS: a sequential procedure on standardized time series."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxout._core import rounded
from jaxout._estimators import OverlappingArea, OverlappingBatchMeans
from jaxout._numerics import chi2_interval, t_quantile
from jaxout.procedures._means import Error, ForMean
from jaxout.procedures._staged import PASSED, Plan, SequentialAnalysis, choose
from jaxout.procedures._statistics import RANDOMNESS_LEVEL, fading_level
from jaxout.procedures._sums import Path, Sums
from jaxout.warmup import shapiro_wilk, von_neumann

_TESTED_BATCHES, _BATCHES = 39, 10
# A batch is read as the means of this many parts, whatever its length.
_PARTS = 64
_RANDOMNESS, _NORMALITY = range(2)


class AnalysisWithVariance(SequentialAnalysis):
    """It adds the ends of an interval for the variance parameter."""

    variance_parameter_lower: Float[Array, "*series"]
    variance_parameter_upper: Float[Array, "*series"]

    def _report(self) -> str:
        lower, upper = float(self.variance_parameter_lower), float(self.variance_parameter_upper)
        ends = ", ".join(rounded(end, lower) for end in (lower, upper))
        interval = f"\nInterval for the variance parameter [{ends}]" if lower > 0 else ""
        return super()._report() + interval

    __repr__ = SequentialAnalysis.__repr__


class SPSTS(ForMean):
    """Alexopoulos, Goldsman, Tang and Wilson's procedure on standardized time series.

    The first batch is the warm-up, and all grow until the rest have random, normal signed areas.
    σ² is the larger of the overlapping area and overlapping batch-means estimates, and the result
    has an interval for it too, from `variance_parameter_lower` to `variance_parameter_upper`. It
    follows the published outline; the manual lists the constants chosen here.
    """

    @property
    def _first_plan(self) -> Plan:
        return Plan(_RANDOMNESS, m=1024, k=_TESTED_BATCHES, warmup=1024)

    def _test(self, record: Sums, plan: Plan) -> Plan:
        parts = record.path().means(plan.warmup, plan.m / _PARTS, _TESTED_BATCHES * _PARTS)
        areas = signed_areas(parts.reshape(_TESTED_BATCHES, _PARTS))
        random = von_neumann(areas, len(areas)).p_value > RANDOMNESS_LEVEL
        random |= plan.stage == _NORMALITY
        normal = shapiro_wilk(areas, len(areas)).p_value > fading_level(0.2, plan.failures)
        m = _PARTS * jnp.ceil(math.sqrt(2) * plan.m / _PARTS)
        longer = choose(random, plan.failed(m)._replace(stage=_NORMALITY), plan._replace(m=m))
        return choose(random & normal, plan._replace(stage=PASSED), longer._replace(warmup=m))

    def _batches(self, plan: Plan, available: Array) -> tuple[Array, int]:
        return available // (_BATCHES * _PARTS) * _PARTS, _BATCHES

    def _error(
        self, path: Path, plan: Plan, start: Array, m: Array, k: int, confidence: float
    ) -> Error:
        parts = path.means(start, m / _PARTS, k * _PARTS)
        area = OverlappingArea(_PARTS, "f2")._assess(parts)
        means = OverlappingBatchMeans(_PARTS)._assess(parts)
        std_error = means.scale * jnp.sqrt(jnp.maximum(area.value, means.value) / len(parts))
        t = t_quantile((1 + confidence) / 2, means.dof)
        return Error(std_error, t, t, means.dof)

    def _finish(self, result: SequentialAnalysis) -> AnalysisWithVariance:
        variance = result.variance_parameter
        lost = (result.std_error > 0) & ((variance == 0) | jnp.isinf(variance))
        ends = chi2_interval(
            jnp.where(lost, jnp.nan, variance), result.dof, result.confidence, result.status
        )
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        return AnalysisWithVariance(
            **fields, variance_parameter_lower=ends.lower, variance_parameter_upper=ends.upper
        )


def signed_areas(batches: Float[Array, "k m"]) -> Float[Array, " k"]:
    """Σ f2(j/m) T_j/m for each row, where T_j = j (Ȳ_m − Ȳ_j)/√m."""
    m = batches.shape[1]
    t = np.arange(1, m + 1) / m
    weights = (math.sqrt(840) * (3 * t**2 - 3 * t + 0.5) / m**1.5).astype(batches.dtype)
    return jnp.sum(weights * jnp.cumsum(batches.mean(1, keepdims=True) - batches, axis=1), axis=1)
