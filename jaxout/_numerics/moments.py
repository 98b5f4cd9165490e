"""The weight, mean and spread of groups of observations, and how groups combine."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxout._execution import group_maxima, group_sums, stop_gradient, xp
from jaxout._numerics.scaling import power_of_two, ratio, root

_Map = Callable[[Array], Array]


class Blocks(NamedTuple):
    """Weight, mean and standard deviation of groups of observations.

    The mean is `anchor + offset`: the anchor carries any large constant, so that the offset keeps
    its digits. No square is stored, so any unit will do. An empty block is all zeros, and a
    weight of NaN stands for a bad duration.
    """

    weight: Float[Array, "..."]
    anchor: Float[Array, "..."]
    offset: Float[Array, "..."]
    spread: Float[Array, "..."]

    def map(self, function: _Map) -> "Blocks":
        """Apply a function to each field."""
        return Blocks(*map(function, self))

    def only(self, keep: Bool[ArrayLike, "..."]) -> "Blocks":
        """Empty the blocks that are not to be kept."""
        return self.map(lambda field: xp.where(keep, field, 0))

    def minus(self, other: "Blocks") -> Float[Array, "..."]:
        """The means less the other's; zero for an empty block."""
        difference = (self.anchor - other.anchor) + (self.offset - other.offset)
        return xp.where(self.weight == 0, 0, difference)


def observations(y: Array, weight: Array) -> Blocks:
    """Each observation as a block of its own. One without weight is not read."""
    zero = xp.zeros_like(y)
    return Blocks(weight, xp.where(weight == 0, 0, y), zero, zero)


def _combined(parts: Blocks, origin: Array, total: _Map, largest: _Map, to_parts: _Map) -> Blocks:
    """Combine groups of blocks, given a value from each group and the reductions over groups.

    A group's variance is the mean of its parts' variances plus the variance of their means.
    `to_parts` gives each part the value of its group.
    """
    origin = stop_gradient(origin)
    weight = total(parts.weight)
    share = parts.weight * to_parts(ratio(1, weight))
    shifted = xp.where(parts.weight == 0, 0, (parts.anchor - to_parts(origin)) + parts.offset)
    scale = power_of_two(largest(xp.abs(shifted) + parts.spread))
    inverse = to_parts(1 / scale)
    # Dividing last keeps the mean of equal values exact. The weights' unit averts an overflow.
    unit = 0.5 / power_of_two(weight)
    offset = ratio(total(parts.weight * to_parts(unit) * shifted), weight * unit)
    deviation = (shifted - to_parts(offset)) * inverse
    # The bound is never reached. It stops XLA from squaring the inverse apart from a constant.
    within = xp.minimum(parts.spread * inverse, 8)
    square = total(share * (deviation**2 + within**2))
    return Blocks(weight, origin, offset, scale * root(square))


def combine(parts: Blocks, axis: int = -1) -> Blocks:
    """The summary of all the blocks along an axis."""
    if axis != -1:
        parts = parts.map(lambda field: xp.moveaxis(field, axis, -1))
    places = xp.where(parts.weight == 0, 0, np.arange(parts.weight.shape[-1], dtype=np.int32))
    origin = xp.take_along_axis(parts.anchor, places.max(-1, keepdims=True), -1)
    return _combined(
        parts, origin[..., 0], lambda x: x.sum(-1), lambda x: x.max(-1), lambda x: x[..., None]
    )


def regroup(parts: Blocks, groups: Int[Array, " parts"], count: int) -> Blocks:
    """`count` blocks, of which the i-th combines the parts whose group is i."""
    total, largest = (
        functools.partial(reduce, groups=groups, count=count)
        for reduce in (group_sums, group_maxima)
    )
    places = xp.arange(len(groups), dtype=np.int32)
    last = largest(xp.where(parts.weight == 0, 0, places + 1))
    origin = xp.where(last > 0, parts.anchor[last - 1], 0)
    return _combined(parts, origin, total, largest, lambda x: x[groups])


def merge(old: Blocks, new: Blocks) -> Blocks:
    """Combine two arrays of blocks element by element, with no loss when repeated.

    With s the lighter block's share of the weight, the mean moves by s times the gap between the
    two, and the variance is (1 − s) v₁ + s v₂ + s (1 − s) gap².
    """
    weight = old.weight + new.weight
    share = ratio(new.weight, weight)
    # Starting from the heavier side keeps the digits when the other is wild, or empty.
    swap = share > 0.5
    heavy, light = (
        Blocks(*(xp.where(pick, a, b) for a, b in zip(new, old, strict=True)))
        for pick in (swap, ~swap)
    )
    share = ratio(light.weight, weight)
    gap = light.minus(heavy)
    moved = heavy.offset + share * gap
    anchor = stop_gradient(heavy.anchor + moved)
    scale = power_of_two(xp.abs(gap) + heavy.spread + light.spread)
    between, within, added = ((x * (1 / scale)) ** 2 for x in (gap, heavy.spread, light.spread))
    square = within + share * (added - within + (1 - share) * between)
    return Blocks(weight, anchor, moved - (anchor - heavy.anchor), scale * root(square))


def _row_sums(x: Float[Array, "rows size"]) -> Float[Array, " rows"]:
    """On a CPU, short rows sum twice as fast if they are first folded by plain additions."""
    if 16 <= x.shape[1] <= 32:
        x = functools.reduce(xp.add, xp.split(x, 8, axis=1))
    return x.sum(-1)


def summarize_rows(
    y: Float[Array, "rows size"],
    weights: Float[Array, "rows size"] | None,
    lengths: Int[Array, " rows"],
) -> Blocks:
    """One block from the start of each row."""
    live = np.arange(y.shape[1], dtype=np.int32) < xp.asarray(lengths)[:, None]
    if weights is not None:
        return combine(observations(y, xp.where(live, weights, 0)))
    # With equal weights, three reductions are enough.
    weight = lengths.astype(y.dtype)
    anchor = stop_gradient(xp.where(lengths > 0, y[:, 0], 0))
    shifted = xp.where(live, y - anchor[:, None], 0)
    scale = power_of_two(_row_sums(xp.abs(shifted)))
    mean = ratio(_row_sums(shifted), weight)
    square = ratio(_row_sums((shifted * (1 / scale)[:, None]) ** 2), weight)
    return Blocks(weight, anchor, mean, scale * root(square - (mean / scale) ** 2))
