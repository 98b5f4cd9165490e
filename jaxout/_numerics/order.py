"""Order statistics without a sort, which XLA does slowly on a CPU."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxout._execution import either, stop_gradient, xp


def _flipped(bits: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """A negative float's bits run backwards, so all but their sign are inverted."""
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def float_order(x: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Integers that sort as the floats do, so that a bisection on them ends at an exact value."""
    return _flipped(lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}")))


def from_float_order(order: Int[Array, "*shape"], dtype: DTypeLike) -> Float[Array, "*shape"]:
    """The inverse of `float_order`."""
    return lax.bitcast_convert_type(_flipped(order), dtype)


def weighted_quantiles(
    y: Float[Array, "*shape"], weights: Float[Array, "*shape"], levels: Float[Array, " levels"]
) -> Float[Array, " levels"]:
    """The least values with each share of the weight at or below them; −∞ if there is no weight."""
    # The slack keeps a rounded p n from passing the whole number that it stands for.
    shares = xp.minimum(levels, 1) * (1 - float(np.finfo(y.dtype).eps))
    weights = stop_gradient(weights).ravel()
    wanted = xp.maximum(stop_gradient(shares) * xp.sum(weights), np.finfo(y.dtype).tiny)
    return either(numpy=_by_sorting, compiled=_by_bisection)(y.ravel(), weights, wanted)


def _by_sorting(y: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    y, weights = y[weights > 0], weights[weights > 0]
    if not len(y):
        return np.full_like(wanted, -np.inf)
    order = np.argsort(y)
    places = np.searchsorted(np.cumsum(weights[order], dtype=np.float64), wanted)
    return y[order[np.minimum(places, len(y) - 1)]]


def _by_bisection(
    y: Float[Array, " n"], weights: Float[Array, " n"], wanted: Float[Array, " levels"]
) -> Float[Array, " levels"]:
    ranks = float_order(lax.stop_gradient(y))
    integers = np.iinfo(ranks.dtype)
    least, most = ranks.dtype.type(integers.min), ranks.dtype.type(integers.max)

    def quantile(weight: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low & high) + ((low ^ high) >> 1)  # their mean, with no overflow
            enough = jnp.sum(jnp.where(ranks <= middle, weights, 0)) >= weight
            return jnp.where(enough, low, middle + 1), jnp.where(enough, middle, high)

        _, found = lax.fori_loop(0, integers.bits, halve, (least, most))
        return jnp.max(jnp.where((ranks <= found) & (weights > 0), y, -jnp.inf), initial=-jnp.inf)

    return lax.map(quantile, wanted)
