"""What a procedure for the mean remembers: sums from which any batch mean can be read."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxout._execution import add_by_group
from jaxout._numerics import first, power_of_two, sums_between
from jaxout.procedures._record import Number, Seen, with_room

# Up to this many observations, each has a slot and batch means are exact.
SLOTS = 1 << 15


class Sums(NamedTuple):
    """The sums of x and of x² in each slot, where an observation is `origin + scale * x`."""

    slots: Float[Array, "slots 2"]
    seen: Seen
    origin: Float[Array, ""]
    scale: Float[Array, ""]

    @classmethod
    def empty(cls, dtype: np.dtype) -> "Sums":
        zero = jnp.zeros((), dtype)
        return cls(jnp.zeros((SLOTS, 2), dtype), Seen.empty(dtype), zero, zero)

    def after(self, y: Float[Array, " chunk"], count: Int[Array, ""]) -> "Sums":
        """With the first `count` of `y` too."""
        slots, seen = with_room(self.slots, self.seen, count, SLOTS, lambda x, _: x.sum(axis=1))
        origin = jnp.where(seen.n == 0, y[count - 1], self.origin)
        shifted = jnp.where(first(count, len(y)), y - origin, 0)
        # Unlike `sample_of`, a stream must keep the units of its first sums. The scale stays
        # zero until the data vary.
        reach = jnp.max(jnp.abs(shifted))
        scale = jnp.where((self.scale == 0) & (reach > 0), power_of_two(reach), self.scale)
        x = shifted / jnp.where(scale == 0, 1, scale)
        shift = 31 - lax.clz(seen.size)  # a division would cost more than the sums
        places = seen.full + (seen.fill + jnp.arange(len(y), dtype=np.int32) >> shift)
        add = jax.vmap(lambda sums, terms: add_by_group(sums, terms, places, in_order=True), 1, 1)
        slots = add(slots, jnp.stack([x, x**2], 1))
        return Sums(slots, seen.after(y, count), origin, scale)

    @property
    def _counts(self) -> Float[Array, " slots"]:
        places, seen = jnp.arange(SLOTS, dtype=np.int32), self.seen
        counts = jnp.where(places < seen.full, seen.size, (places == seen.full) * seen.fill)
        return counts.astype(self.origin.dtype)

    @property
    def centre(self) -> Float[Array, ""]:
        """The mean of x over the later half, which a wild start leaves alone."""
        late = ~first(self.seen.full // 2, SLOTS)
        return jnp.sum(self.slots[:, 0], where=late) / jnp.sum(self._counts, where=late)

    def means(self, start: Number, m: Number, width: int) -> Float[Array, " width"]:
        """The means of x − `centre` over batches of `m`, the first after `start` observations.

        A slot that a batch's edge divides is shared in proportion. Batches past the end are 0.
        """
        seen, dtype = self.seen, self.origin.dtype
        centred = self.slots[:, 0] - self.centre * self._counts
        edges = jnp.minimum(start + m * jnp.arange(width + 1, dtype=dtype), seen.n)
        size = seen.size.astype(dtype)
        slot = jnp.minimum(jnp.floor(edges / size).astype(np.int32), seen.full)
        held = jnp.where(slot < seen.full, seen.size, jnp.maximum(seen.fill, 1)).astype(dtype)
        share = (edges - slot.astype(dtype) * size) / held
        into_slot = share * centred.at[slot].get(mode="fill", fill_value=0)
        return (sums_between(centred, slot) + jnp.diff(into_slot)) / m

    def last_means(self, k: Number, m: Number, width: int) -> Float[Array, " width"]:
        """The same, for the k batches that end the run."""
        return self.means(self.seen.n - k * m, m, width)

    def variance(self, start: Float[Array, ""]) -> Float[Array, ""]:
        """The variance of x over the slots that lie wholly after `start` observations."""
        seen = self.seen
        skipped = jnp.ceil(start / seen.size.astype(start.dtype))
        kept = ~first(skipped.astype(np.int32), SLOTS)
        total, squares = (jnp.sum(self.slots[:, power], where=kept) for power in (0, 1))
        n = seen.n - skipped * seen.size.astype(start.dtype)
        return squares / n - (total / n) ** 2
