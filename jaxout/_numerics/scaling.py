"""Centring and scaling, so that neither an offset nor a unit costs any digits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxout._core import Status, flag_if

_SLICES = 16


class Units(NamedTuple):
    """The map from a series to its standardized values, for code that applies it as it reads."""

    origin: Any = 0.0
    gain: Any = 1.0
    offset: Any = 0.0

    def __call__(self, y: Array) -> Array:
        return (y - self.origin) * self.gain - self.offset


UNCHANGED = Units()


class Standardized(NamedTuple):
    """A series as `mean + scale * values`, with values of mean zero and typical size 1."""

    values: Float[Array, " n"]
    mean: Float[Array, ""]
    scale: Float[Array, ""]
    status: Int[Array, ""]
    units: Units


def power_of_two(size: Float[Array, "..."]) -> Float[Array, "..."]:
    """The largest power of two not above `size`, kept where it and its inverse are normal.

    Dividing by it is exact, so results scale with the data. It has no gradient.
    """
    info = jnp.finfo(size.dtype)
    integer = np.dtype(f"int{info.bits}")
    size = jnp.clip(lax.stop_gradient(size), info.tiny, 1 / info.tiny)
    exponent_bits = lax.bitcast_convert_type(size, integer) >> info.nmant << info.nmant
    return lax.bitcast_convert_type(exponent_bits, size.dtype)


def fast_sum(y: Float[Array, " n"], term: Callable[[Array], Array]) -> Float[Array, ""]:
    """Σ term(y). XLA on a CPU would store every term; adding slices first keeps few."""
    if len(y) < 4096:
        return jnp.sum(term(y))
    size = len(y) // _SLICES
    size -= 16 * (size % 128 == 0)  # slices a power of two apart would evict each other's lines
    folded = sum(term(y[k * size : (k + 1) * size]) for k in range(_SLICES))
    return jnp.sum(folded) + jnp.sum(term(y[_SLICES * size :]))


def standardize(y: Float[Array, " n"]) -> Standardized:
    """Centre and scale one series, and flag it if it is constant or not finite."""
    origin = lax.stop_gradient(y[0])
    reach = fast_sum(y, lambda part: jnp.abs(part - origin))
    scale = jnp.where(reach == 0, 1, power_of_two(reach / len(y)))
    offset = fast_sum(y, lambda part: (part - origin) * (1 / scale)) / len(y)
    finite = jnp.isfinite(offset)
    status = flag_if(~finite, Status.NOT_FINITE) | flag_if(reach == 0, Status.NO_VARIATION)
    mean = jnp.where(finite, origin + scale * offset, jnp.nan)
    units = Units(origin, 1 / scale, offset)
    return Standardized(units(y), mean, scale, status, units)


def root(square: Array) -> Array:
    """The square root, with a finite gradient at zero."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or the numerator where the denominator is zero."""
    return numerator / jnp.where(denominator == 0, 1, denominator)
