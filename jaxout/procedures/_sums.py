"""What a procedure for the mean remembers: sums from which any batch mean can be read."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxout._numerics import first, power_of_two
from jaxout.procedures._record import Count, with_room

# Up to this many observations, each has a slot and batch means are exact.
SLOTS = 1 << 15


class Sums(NamedTuple):
    """The sums of x and of x² in each slot, where an observation is `origin + scale * x`."""

    slots: Float[Array, "slots 2"]
    seen: Count
    origin: Float[Array, ""]
    scale: Float[Array, ""]

    @classmethod
    def empty(cls, dtype: Any) -> "Sums":
        zero = jnp.zeros((), dtype)
        return cls(jnp.zeros((SLOTS, 2), dtype), Count.empty(dtype), zero, zero)

    def after(self, y: Float[Array, " chunk"], count: Int[Array, ""]) -> "Sums":
        """With the first `count` of `y` too."""
        slots, seen = with_room(self.slots, self.seen, count, SLOTS, lambda x, _: x.sum(axis=1))
        origin = jnp.where(seen.n == 0, y[count - 1], self.origin)
        shifted = jnp.where(first(count, len(y)), y - origin, 0)
        # The scale stays zero until the data vary.
        reach = jnp.max(jnp.abs(shifted))
        scale = jnp.where((self.scale == 0) & (reach > 0), power_of_two(reach), self.scale)
        x = shifted / jnp.where(scale == 0, 1, scale)
        shift = 31 - lax.clz(seen.size)  # a division would cost more than the sums
        places = seen.full + (seen.fill + jnp.arange(len(y), dtype=np.int32) >> shift)
        slots = slots.at[places].add(jnp.stack([x, x**2], 1), indices_are_sorted=True, mode="drop")
        return Sums(slots, seen.after(y, count), origin, scale)

    def path(self) -> "Path":
        """The running sums, ready for any number of batchings."""
        places, seen = jnp.arange(SLOTS, dtype=np.int32), self.seen
        counts = jnp.where(places < seen.full, seen.size, (places == seen.full) * seen.fill)
        counts = counts.astype(self.origin.dtype)
        # Centring on the later half and summing from the end keep a wild start from the rest.
        late = places >= seen.full // 2
        centre = jnp.sum(self.slots[:, 0], where=late) / jnp.sum(counts, where=late)
        centred = self.slots[:, 0] - centre * counts
        return Path(self, centre, lax.cumsum(centred, reverse=True))


class Path(NamedTuple):
    """The sums of x − `centre` from each slot to the end."""

    sums: Sums
    centre: Float[Array, ""]
    tails: Float[Array, " slots"]

    def means(
        self, start: Float[ArrayLike, ""], m: Float[ArrayLike, ""], width: int
    ) -> Float[Array, " width"]:
        """The means of x − `centre` over batches of `m`, the first after `start` observations.

        A slot that a batch's edge divides is shared in proportion. Batches past the end are 0.
        """
        seen, dtype = self.sums.seen, self.centre.dtype
        edges = jnp.minimum(start + m * jnp.arange(width + 1, dtype=dtype), seen.n)
        size = seen.size.astype(dtype)
        slot = jnp.minimum(jnp.floor(edges / size).astype(np.int32), seen.full)
        held = jnp.where(slot < seen.full, seen.size, jnp.maximum(seen.fill, 1)).astype(dtype)
        share = (edges - slot.astype(dtype) * size) / held
        here, beyond = (self.tails.at[at].get(mode="fill", fill_value=0) for at in (slot, slot + 1))
        return -jnp.diff(here + share * (beyond - here)) / m

    def variance(self, start: Float[Array, ""]) -> Float[Array, ""]:
        """The variance of x over the slots that lie wholly after `start` observations."""
        seen = self.sums.seen
        skipped = jnp.ceil(start / seen.size.astype(start.dtype))
        kept = ~first(skipped.astype(np.int32), SLOTS)
        total, squares = (jnp.sum(self.sums.slots[:, power], where=kept) for power in (0, 1))
        n = seen.n - skipped * seen.size.astype(start.dtype)
        return squares / n - (total / n) ** 2
