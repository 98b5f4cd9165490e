"""The batch size with the least mean squared error under a model fitted to the series.

The bias at each size comes from the estimator's own weights on the lags, so no order of bias is
assumed: the rule serves batch means, first-order unbiased kernels and a user's window alike.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxout._core import AnyArray, Status, flag_if, namespace
from jaxout._estimators.bands import band_edges, band_sums
from jaxout._estimators.quadratic.pilot import fitted_autocovariance

LagWeights = Callable[[list[int]], list[Float[AnyArray, " lags"]]]
_SPACING = 2**0.25  # between the sizes tried, which costs under 1% of the MSE
_SCALES_FROM = 1024  # past this size, the lag weights only stretch
_FEWEST_MEMORIES = 15  # in a run that is long enough


def plug_in_size(
    x: Float[Array, " n"],
    least: int,
    most: int,
    lag_weights: LagWeights,
    relative_variance: ArrayLike,
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The size, and a flag if the series is short for its memory.

    The estimator's variance is `relative_variance` σ⁴ m/n.
    """
    n, x = len(x), lax.stop_gradient(x)
    autocovariance, variance_parameter = fitted_autocovariance(x, n // 2)
    edges = band_edges(0, n // 2, 1.03)
    lags = (edges[:-1] + edges[1:] - 1) / 2
    copies = np.where(lags, 2, 1).astype(x.dtype)
    shares = copies * band_sums(autocovariance, edges) / variance_parameter

    sizes = np.unique(band_edges(least, most, _SPACING))
    table = lax.stop_gradient(jnp.asarray(_weights_by_size(lag_weights, sizes, lags), x.dtype))
    # A bias that passes through zero does so at a size that no model can place.
    bias = lax.cummax(jnp.abs(jnp.sum(table * shares, axis=-1) - 1), reverse=True)
    best = jnp.argmin(bias**2 + lax.stop_gradient(relative_variance) * (sizes / n))
    memory = jnp.sum(lags.astype(x.dtype) * shares)
    short = (memory > n / _FEWEST_MEMORIES) & (variance_parameter > 2 * autocovariance[0])
    return jnp.asarray(sizes, np.int32)[best], flag_if(short, Status.TOO_SHORT)


def _weights_by_size(lag_weights: LagWeights, sizes: np.ndarray, lags: np.ndarray) -> AnyArray:
    worked_out = np.minimum(sizes, max(_SCALES_FROM, sizes[0])).tolist()
    distinct = sorted(set(worked_out))
    weights = dict(zip(distinct, lag_weights(distinct), strict=True))
    xp = namespace(weights)
    rows = [
        xp.interp(lags * m / size, np.arange(len(weights[m]), dtype=float), weights[m], right=0.0)
        for size, m in zip(sizes, worked_out, strict=True)
    ]
    return xp.stack(rows)
