"""A sample whose count is traced, so that samples of many sizes share their compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxout._core import AnyArray, Interval, Status, flag_if, in_transformation, is_traced
from jaxout._execution import map_series
from jaxout._numerics.distributions import t_interval
from jaxout._numerics.scaling import power_of_two

R = TypeVar("R")


def padded(y: AnyArray) -> AnyArray:
    """One NumPy series at one of a few widths. Anything else keeps its width, unless it is 0."""
    n = y.shape[-1]
    if n == 0:
        return np.zeros((*y.shape[:-1], 1), y.dtype)
    if y.ndim > 1 or not isinstance(y, np.ndarray) or in_transformation():
        return y
    bits = max((n - 1).bit_length(), 6)
    return np.pad(y, (0, (1 << (bits + bits % 2 if bits < 14 else bits)) - n))


def trimmed(curve: Array, n: int) -> Any:
    """The first `n` values of a padded answer; on the host, where that compiles nothing."""
    if curve.shape[-1] == n:
        return curve
    return np.asarray(curve)[:n] if curve.ndim == 1 and not is_traced(curve) else curve[..., :n]


def map_counted(function: Callable[..., R], y: AnyArray, *shared: Any) -> R:
    """Apply `function(series, n, *shared)` to each series, whose first `n` values count."""
    return map_series(function, [padded(y)], np.int32(y.shape[-1]), *shared)


def first(n: Int[ArrayLike, ""], width: int) -> Bool[Array, " width"]:
    """Which places lie before `n`."""
    return jnp.arange(width, dtype=np.int32) < n


class Sample(NamedTuple):
    """Observations as `origin + scale * (offset + values)`; values sum to 0, and are 0 past n."""

    values: Float[Array, " width"]
    n: Float[Array, ""]
    origin: Float[Array, ""]
    offset: Float[Array, ""]
    scale: Float[Array, ""]
    status: Int[Array, ""]

    @property
    def mean(self) -> Float[Array, ""]:
        return self.origin + self.scale * self.offset

    @property
    def std(self) -> Float[Array, ""]:
        """S, with divisor n − 1; NaN for fewer than two."""
        square = jnp.sum(self.values**2) / jnp.maximum(self.n - 1, 1)
        root = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
        return jnp.where(self.n > 1, self.scale * root, jnp.nan)


def sample_of(z: Float[Array, " width"], n: Int[ArrayLike, ""], least: int = 2) -> Sample:
    """The first `n` values, flagged if they are not finite, constant or fewer than `least`."""
    n = jnp.asarray(n)
    live, count = first(n, len(z)), n.astype(z.dtype)
    # The last value is the origin because the first ones may be wild.
    origin = lax.stop_gradient(z[jnp.maximum(n - 1, 0)])
    shifted = jnp.where(live, z - origin, 0)
    reach = jnp.max(jnp.abs(shifted))
    scale = jnp.where(reach == 0, 1, power_of_two(reach))
    total = jnp.sum(shifted * (1 / scale))
    finite = jnp.isfinite(total)
    offset = jnp.where(finite, total / count, jnp.nan)
    status = (
        flag_if(~finite, Status.NOT_FINITE)
        | flag_if(finite & (n > 1) & (reach == 0), Status.NO_VARIATION)
        | flag_if(n < least, Status.TOO_FEW)
    )
    values = jnp.where(live, shifted * (1 / scale) - offset, 0)
    return Sample(values, count, origin, offset, scale, status)


def around_mean(
    z: Float[Array, " width"], n: Int[Array, ""], confidence: float, predict: bool = False
) -> Interval:
    """The t interval of the first `n` values, for their mean or for one more of them."""
    sample = sample_of(z, n)
    std_error = sample.std * jnp.sqrt(predict + 1 / sample.n)
    return t_interval(
        sample.mean, std_error, jnp.maximum(sample.n - 1, 0), confidence, sample.status
    )
