"""What a procedure for a quantile remembers: the observations, thinned once they no longer fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxout._numerics import first
from jaxout._sequential import CHUNK
from jaxout.procedures._record import Count, with_room

# A span of any length is read this many values at a time, so the work follows its length.
PIECE = 2048


def _scrambled(places: Int[Array, " n"], size: Int[Array, ""]) -> UInt32[Array, " n"]:
    """Fixed pseudo-random bits. Thinning at even steps would lock on to periodic output."""
    bits = (places.astype(np.uint32) + size.astype(np.uint32) * 40503) * np.uint32(2654435761)
    bits = (bits ^ bits >> 15) * np.uint32(2246822519)
    return bits ^ bits >> 16


class Values(NamedTuple):
    """One observation from each slot, and room for a chunk after the last."""

    slots: Float[Array, " capacity+chunk"]
    seen: Count

    @classmethod
    def empty(cls, dtype: Any, capacity: int) -> "Values":
        return cls(jnp.zeros(capacity + capacity % 2 + CHUNK, dtype), Count.empty(dtype))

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

    def in_slots(self, observations: Float[Array, ""]) -> Int[Array, ""]:
        """The whole slots in so many observations."""
        return jnp.floor(observations / self.seen.size.astype(observations.dtype)).astype(np.int32)


def _one_of_two(pairs: Float[Array, "n 2"], seen: Count) -> Float[Array, " n"]:
    places = jnp.arange(len(pairs), dtype=np.int32)
    second = (_scrambled(places, seen.size) >> 31 == 1) & (places < seen.full // 2)
    return jnp.where(second, pairs[:, 1], pairs[:, 0])


class Span(NamedTuple):
    """Consecutive values of an array that goes on for a `PIECE` at least after them."""

    values: Float[Array, " width"]
    start: Int[ArrayLike, ""]
    length: Int[ArrayLike, ""]

    def fold(self, step: Callable[[Any, Array, Array], Any], initial: Any) -> Any:
        """Carry `step(total, piece, which of the piece belong)` over the span."""

        def one_piece(index: Array, total: Any) -> Any:
            piece = lax.dynamic_slice(self.values, (self.start + index * PIECE,), (PIECE,))
            return step(total, piece, first(self.length - index * PIECE, PIECE))

        pieces = (jnp.asarray(self.length) + PIECE - 1) // PIECE
        return lax.fori_loop(jnp.int32(0), pieces, one_piece, initial)

    def count(self, test: Callable[[Array], Array]) -> Int[Array, ""]:
        """How many pass a test."""
        return self.fold(
            lambda total, piece, live: total + jnp.sum(live & test(piece), dtype=np.int32),
            jnp.int32(0),
        )

    def quantile(self, p: float, low: Array, high: Array) -> Float[Array, ""]:
        """The value of rank ⌈p · length⌉, which lies from `low` to `high`.

        Bisection by counting costs a fraction of a sort, and stops at a count equal to the rank.
        """
        dtype = self.values.dtype
        level = p * (1 - float(jnp.finfo(dtype).eps))
        rank = jnp.ceil(level * jnp.asarray(self.length, dtype)).astype(np.int32)

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low & high) + ((low ^ high) >> 1)
            below = self.count(lambda piece: piece <= _from_order(middle, dtype))
            low = jnp.where(below > rank, low, middle + (below < rank))
            return low, jnp.where(below >= rank, middle, high)

        bracket = _order(low), _order(high)
        bound = _from_order(lax.while_loop(lambda b: b[0] < b[1], halve, bracket)[1], dtype)
        return self.fold(
            lambda most, piece, live: jnp.max(piece, where=live & (piece <= bound), initial=most),
            jnp.asarray(-jnp.inf, dtype),
        )


def _flipped(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _order(x: Array) -> Array:
    """An integer that sorts as the float does."""
    return _flipped(lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}")))


def _from_order(order: Array, dtype: Any) -> Array:
    return lax.bitcast_convert_type(_flipped(order), dtype)
