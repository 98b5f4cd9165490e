"""A run of any length in a fixed number of slots, which hold twice as much whenever they fill."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Real

from jaxout._numerics import first

Number: TypeAlias = Real[Array, ""] | float


class Seen(NamedTuple):
    """The observations so far: `full` slots of `size` each, and `fill` in the next."""

    size: Int[Array, ""]
    full: Int[Array, ""]
    fill: Int[Array, ""]
    latest: Float[Array, ""]  # the last observation
    repeats: Float[Array, ""]  # how many in a row, to the last, have that value
    finite: Bool[Array, ""]  # whether all were finite

    @classmethod
    def empty(cls, dtype: np.dtype) -> "Seen":
        zero = jnp.zeros((), dtype)
        return cls(jnp.int32(1), jnp.int32(0), jnp.int32(0), zero, zero, jnp.bool(True))

    def total(self, dtype: np.dtype) -> Array:
        """Their number, in a type that can hold it."""
        return self.full.astype(dtype) * self.size.astype(dtype) + self.fill.astype(dtype)

    @property
    def n(self) -> Float[Array, ""]:
        return self.total(self.latest.dtype)

    def after(self, y: Float[Array, " chunk"], count: Int[Array, ""]) -> "Seen":
        """With the first `count` of `y` too."""
        live, places = first(count, len(y)), jnp.arange(len(y), dtype=np.int32)
        latest = jnp.where(count > 0, y[count - 1], self.latest)
        alike = count - jnp.max(jnp.where(live & (y != latest), places + 1, 0))
        earlier = jnp.where((alike == count) & (latest == self.latest), self.repeats, 0)
        filled, fill = jnp.divmod(self.fill + count, self.size)
        finite = self.finite & jnp.all(jnp.isfinite(y) | ~live)
        repeats = earlier + alike.astype(y.dtype)
        return Seen(self.size, self.full + filled, fill, latest, repeats, finite)


def with_room(
    slots: Array,
    seen: Seen,
    count: Int[Array, ""],
    capacity: int,
    paired: Callable[[Array, Seen], Array],
) -> tuple[Array, Seen]:
    """Join the slots in pairs until `count` more observations fit in `capacity` of them."""

    def is_short(record: tuple[Array, Seen]) -> Array:
        seen = record[1]
        return seen.full + (seen.fill + count + seen.size - 1) // seen.size > capacity

    def halve(record: tuple[Array, Seen]) -> tuple[Array, Seen]:
        slots, seen = record
        joined = paired(slots[:capacity].reshape(capacity // 2, 2, *slots.shape[1:]), seen)
        fill = seen.fill + seen.full % 2 * seen.size
        seen = seen._replace(size=2 * seen.size, full=seen.full // 2, fill=fill)
        return jnp.zeros_like(slots).at[: len(joined)].set(joined), seen

    return lax.while_loop(is_short, halve, (slots, seen))
