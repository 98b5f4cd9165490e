"""What a procedure for a quantile remembers: the observations, thinned once they no longer fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxout._numerics import first, float_order, from_float_order
from jaxout._sequential import CHUNK
from jaxout.procedures._record import Number, Seen, with_room

# A span of any length is read this many values at a time, so the work follows its length.
SLICE = 2048


def _scrambled(places: Int[Array, " n"], size: Int[Array, ""]) -> UInt32[Array, " n"]:
    """Fixed pseudo-random bits. Thinning at even steps would lock on to periodic output."""
    bits = (places.astype(np.uint32) + size.astype(np.uint32) * 40503) * np.uint32(2654435761)
    bits = (bits ^ bits >> 15) * np.uint32(2246822519)
    return bits ^ bits >> 16


class Values(NamedTuple):
    """One observation from each slot, and room for a chunk after the last."""

    slots: Float[Array, " slots"]
    seen: Seen

    @classmethod
    def empty(cls, dtype: np.dtype, capacity: int) -> "Values":
        return cls(jnp.zeros(capacity + capacity % 2 + CHUNK, dtype), Seen.empty(dtype))

    def after(self, y: Float[Array, " chunk"], count: Int[Array, ""]) -> "Values":
        """With the first `count` of `y` too."""
        slots, seen = with_room(self.slots, self.seen, count, len(self.slots) - CHUNK, _one_of_two)
        held = slots[seen.full]

        def thinned(least_size: int) -> Float[Array, " chunk"]:
            ahead = jnp.arange(len(y) // least_size + 1, dtype=np.int32)
            offsets = _scrambled(seen.full + ahead, seen.size).astype(np.int32) & seen.size - 1
            chosen = jnp.minimum(ahead, len(y) // seen.size + 1) * seen.size + offsets - seen.fill
            # A slot whose choice is still to come holds its latest observation until then.
            values = jnp.where(chosen < 0, held, y[jnp.clip(chosen, 0, count - 1)])
            return jnp.pad(values, (0, len(y) - len(values)))

        # The larger the slots, the fewer a chunk reaches.
        ways = [lambda: y, lambda: thinned(2), lambda: thinned(8)]
        values = lax.switch(jnp.sum(seen.size >= np.array([2, 8]), dtype=np.int32), ways)
        slots = lax.dynamic_update_slice(slots, values, (seen.full,))
        return Values(slots, seen.after(y, count))

    def in_slots(self, observations: Number) -> Int[Array, ""]:
        """The whole slots in so many observations."""
        return jnp.floor(observations / self.seen.size.astype(self.slots.dtype)).astype(np.int32)


def _one_of_two(pairs: Float[Array, "n 2"], seen: Seen) -> Float[Array, " n"]:
    places = jnp.arange(len(pairs), dtype=np.int32)
    second = (_scrambled(places, seen.size) >> 31 == 1) & (places < seen.full // 2)
    return jnp.where(second, pairs[:, 1], pairs[:, 0])


class Span(NamedTuple):
    """Consecutive values of an array that goes on for a `SLICE` at least after them."""

    values: Float[Array, " width"]
    start: Int[ArrayLike, ""]
    length: Int[ArrayLike, ""]

    def fold(self, step: Callable[[Array, Array, Array], Array], initial: Array) -> Array:
        """Carry `step(total, part, which of the part belong)` over the span."""

        def one_slice(index: Array, total: Array) -> Array:
            part = lax.dynamic_slice(self.values, (self.start + index * SLICE,), (SLICE,))
            return step(total, part, first(self.length - index * SLICE, SLICE))

        slices = (jnp.asarray(self.length) + SLICE - 1) // SLICE
        return lax.fori_loop(jnp.int32(0), slices, one_slice, initial)

    def quantile(self, p: float, low: Array, high: Array) -> Float[Array, ""]:
        """The value of rank ⌈p · length⌉, which lies from `low` to `high`.

        Bisection by counting costs a fraction of a sort. Unlike that of `analyze_quantile`, it
        reads a traced length only, and stops at a count equal to the rank.
        """
        dtype, zero = self.values.dtype, jnp.int32(0)
        level = p * (1 - float(jnp.finfo(dtype).eps))
        rank = jnp.ceil(level * jnp.asarray(self.length, dtype)).astype(np.int32)

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low & high) + ((low ^ high) >> 1)
            value = from_float_order(middle, dtype)
            below = self.fold(
                lambda n, part, live: n + jnp.sum(live & (part <= value), dtype=np.int32), zero
            )
            low = jnp.where(below > rank, low, middle + (below < rank))
            return low, jnp.where(below >= rank, middle, high)

        bracket = float_order(low), float_order(high)
        bound = from_float_order(lax.while_loop(lambda b: b[0] < b[1], halve, bracket)[1], dtype)
        return self.fold(
            lambda most, part, live: jnp.max(part, where=live & (part <= bound), initial=most),
            jnp.asarray(-jnp.inf, dtype),
        )
