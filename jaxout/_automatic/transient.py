"""Where the warm-up ends.

The later half of the run stands for the steady state. The first half is cut into segments that
grow by a quarter each, and every segment is scored by how far its mean lies from that state.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from jaxout._automatic.blocks import BLOCKS
from jaxout._execution import matmul, stop_gradient, xp
from jaxout._numerics import Blocks, power_of_two, ratio

# As in MSER, a segment is worth cutting when its squared score is above 2.
_WORTH_CUTTING = 2.0
# No segment counts for more than three standard deviations, so one late excursion decides nothing.
_MOST_EVIDENCE = 9.0
# Nothing is cut unless a first block scores this much, squared, or the segments this much in all.
_WILD_START = 3.5**2
_LASTING_START = 20.0
_GROUP = 16
_LEAST_CONSTANT_TAIL = 16


def _segment_edges() -> np.ndarray:
    edges = [0]
    while (following := max(edges[-1] + 1, edges[-1] * 5 // 4)) <= BLOCKS // 2:
        edges.append(following)
    return np.array(edges, np.int32)


_EDGES = _segment_edges()
_PLACES = np.arange(BLOCKS, dtype=np.int32)
# Whether each block of the first half belongs to each segment, and each segment to each prefix.
_MEMBERSHIP = np.repeat(np.eye(len(_EDGES) - 1, dtype=bool), np.diff(_EDGES), axis=0)
_PREFIXES = np.tri(len(_EDGES) - 1, dtype=bool)


class Transient(NamedTuple):
    """The number of blocks to cut, and whether the output was still drifting at half time."""

    blocks: Int[Array, ""]
    unfinished: Bool[Array, ""]


def find_transient(table: Blocks, count: Int[Array, ""]) -> Transient:
    """The warm-up of a table of `count` blocks."""
    table = table.map(stop_gradient)
    held = table.weight > 0
    last = xp.max(xp.where(held, _PLACES, 0))
    x = table.minus(table.map(lambda field: field[last]))
    half = count // 2
    scores, wild = _scores(table, x, held & (half <= _PLACES) & (last > _PLACES))

    inside = half >= _EDGES[1:]
    gains = xp.where(inside, xp.minimum(scores, _MOST_EVIDENCE) - _WORTH_CUTTING, 0)
    evidence = xp.sum(_PREFIXES * gains, axis=1)
    segments = xp.argmax(evidence).astype(np.int32) + 1
    wild |= xp.maximum(scores[0], scores[1]) > _WILD_START
    cut = (wild | (xp.max(evidence) > _LASTING_START)) & inside[1]
    available = xp.sum(inside, dtype=np.int32)
    # A transient of any length goes on below the noise, so one more segment goes with it.
    end = xp.asarray(_EDGES)[xp.minimum(segments + (segments > 4), available)]

    varies = held & ((x != 0) | (table.spread != 0))
    tail_start = xp.max(xp.where(varies, _PLACES + 1, 0))
    # A value that the run has taken all along, such as the zero between rare events, is no tail.
    absorbed = (last + 1 - tail_start >= xp.maximum(count // 4, _LEAST_CONSTANT_TAIL)) & (
        4 * xp.sum(varies, dtype=np.int32) > 3 * tail_start
    )
    return Transient(
        xp.where(absorbed, tail_start, xp.where(cut, end, 0)),
        cut & (segments == available) & (segments > 4) & ~absorbed,
    )


def _scores(table: Blocks, x: Array, late: Array) -> tuple[Array, Array]:
    """Each segment's squared distance from the steady state, in its own standard deviations.

    Also whether the first block hides wild values, which its mean may not show.
    """
    extremes = xp.max(xp.where(late, xp.stack([x, -x, table.spread, table.weight]), 0), axis=1)
    high, low, widest, heaviest = extremes
    unit = 1 / power_of_two(xp.maximum(high, low))
    x = xp.clip(x * unit, -1e6, 1e6)
    weight = ratio(table.weight, heaviest)

    moments = xp.where(late, xp.stack([weight, weight * x, weight * x**2]), 0)
    groups = moments.reshape(3, -1, _GROUP).sum(-1)
    total, first, second = groups.sum(-1)
    level = ratio(first, total)
    variance = ratio(second, total) - level**2

    # The variance of a mean of L blocks is taken to fall as a power of L, between 0 and 1.
    between = xp.sum(ratio((groups[1] - level * groups[0]) ** 2, groups[0]))
    grouped = ratio(between, total - xp.max(groups[0]))
    power = xp.log(variance / grouped) / float(np.log(_GROUP))
    power = xp.where((xp.count_nonzero(groups[0]) > 3) & (power > 0), xp.minimum(power, 1), 0)

    early = xp.stack([weight, weight * (x - level)])[:, : _EDGES[-1]]
    sums = matmul(early, _MEMBERSHIP.astype(x.dtype))
    distance = ratio(sums[1], sums[0])
    # On the long side of skewed output, the steady state itself reaches far.
    reach = xp.where(distance > 0, high * unit - level, low * unit + level)
    shrinkage = xp.exp(-power * np.log(np.diff(_EDGES)).astype(x.dtype))
    expected = xp.maximum(xp.maximum(variance, (reach / 3) ** 2) * shrinkage, 1e-12)
    return distance**2 / expected, (table.spread[0] > 2 * widest) & (widest > 0)
