"""A model of a series' autocovariance, good enough to choose a batch size from.

A short autoregression describes the quick memory. A slow component under noise barely moves its
coefficients, but stands out in the lowest frequencies of the periodogram, so it is fitted there.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxout._estimators.autocovariance import periodogram
from jaxout._estimators.autoregressive import yule_walker
from jaxout._estimators.bands import band_edges, band_sums
from jaxout._numerics import fast_length

_MOST_ORDER = 16
_HEIGHTS = 2.0 ** np.arange(-2, 10.1, 0.5)


def fitted_autocovariance(x: Float[Array, " n"], lags: int) -> tuple[Float[Array, " lags"], Array]:
    """The model's R_0, ..., R_{lags−1} and its σ², for a centred series of 11 values or more."""
    n = len(x)
    most = min(_MOST_ORDER, n // 8)
    size = fast_length(max(n + most, 2 * lags))
    power = periodogram(x, size)
    fits = yule_walker(jnp.fft.irfft(power, size)[: most + 1])
    order = jnp.maximum(fits.best(n, penalty=math.log(n)), 1)
    gain = (most + 1) * periodogram(fits.polynomials[order], size)
    quick = fits.noise_variances[order] / jnp.maximum(gain, np.finfo(x.dtype).eps ** 2)
    spectrum = quick * _slow_factor(power / quick, n, size)
    return jnp.fft.irfft(spectrum, size)[:lags], spectrum[0]


def _slow_factor(ratio: Float[Array, " frequencies"], n: int, size: int) -> Array:
    """The likeliest 1 + height / (1 + (j / corner)²) for the periodogram over the quick model."""
    cycles = n / size  # over the whole series, for each step in frequency
    edges = band_edges(1, len(ratio), 1.25)
    counts, centres = np.diff(edges), cycles * (edges[:-1] + edges[1:] - 1) / 2
    corners = 2.0 ** np.arange(0, math.log2(max(n / 40, 1)) + 0.1, 0.5)
    heights, corners = (grid.ravel() for grid in np.meshgrid(_HEIGHTS, corners))
    shapes = 1 + heights[:, None] / (1 + (centres / corners[:, None]) ** 2)

    # Whittle's log likelihood against no slow component, with the overall scale fitted too.
    sums = band_sums(ratio, edges)
    explained = jnp.sum((1 - 1 / shapes).astype(ratio.dtype) * sums, axis=-1) / jnp.sum(sums)
    cost = (np.log(shapes) @ counts).astype(ratio.dtype)
    evidence = cycles * (-float(counts.sum()) * jnp.log1p(-explained) - cost)
    best = jnp.argmax(evidence)
    # A false alarm costs far more than a miss, and ever more as the series grows.
    height = jnp.where(evidence[best] > math.log(n), jnp.asarray(heights, ratio.dtype)[best], 0)
    frequencies = cycles * jnp.arange(len(ratio), dtype=ratio.dtype)
    return 1 + height / (1 + (frequencies / jnp.asarray(corners, ratio.dtype)[best]) ** 2)
