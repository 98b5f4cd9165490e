"""Summaries of consecutive blocks of observations: all that the rule ever sees of a series."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxout._numerics import Blocks, regroup, summarize_rows

# A run is held in fewer than this many full blocks and one partial one. It is odd, which lets
# the accumulator reuse its slots without moving them.
SLOTS = 1023
# Tables are padded with empty blocks to this length.
BLOCKS = SLOTS + 1


def block_size(n: int) -> int:
    """The least power of two that leaves fewer than `SLOTS` full blocks."""
    return 1 << (n // SLOTS).bit_length()


def traced_block_size(n: Int[Array, "..."]) -> Int[Array, "..."]:
    """`block_size` of a traced count."""
    return jnp.int32(1) << (32 - lax.clz((n // SLOTS).astype(jnp.int32)))


def standard_width(n: int) -> int:
    """One of a few widths, so that series of many lengths share their compiled code."""
    size = block_size(n)
    if size <= 64:  # short series can afford steps of four
        size = max(4, 1 << (size.bit_length() // 2 * 2))
    return SLOTS * size - 1


def durations(elapsed: Array) -> Array:
    """Weights from spans of time; NaN where time runs backwards or is not finite."""
    return jnp.where((elapsed >= 0) & (elapsed < jnp.inf), elapsed, jnp.nan)


def coarsen(table: Blocks, factor: Int[Array, ""]) -> Blocks:
    """The table with blocks `factor` times as long."""
    return regroup(table, jnp.arange(len(table.weight), dtype=jnp.int32) // factor, BLOCKS)


def summarize(y: Float[Array, " n"], weights: Float[Array, " n"] | None) -> Blocks:
    """The table of a whole series."""
    size = block_size(len(y))
    rows = max(1, -(-len(y) // size))

    def as_rows(series: Array) -> Array:
        return jnp.pad(series, (0, rows * size - len(y))).reshape(rows, size)

    lengths = np.clip(len(y) - size * np.arange(rows), 0, size).astype(np.int32)
    return _table(as_rows(y), None if weights is None else as_rows(weights), jnp.asarray(lengths))


def summarize_start(
    y: Float[Array, " width"],
    weights: Float[Array, " width"] | None,
    n: Int[Array, ""],
    size: Int[Array, ""],
    short_by: Int[ArrayLike, ""] = 0,
) -> Blocks:
    """The table of the first `n` values, in blocks of `size`; the first is `short_by` shorter."""
    widest, rows = block_size(len(y)), min(max(len(y), 1), BLOCKS)
    edges = jnp.clip(np.arange(rows + 1, dtype=np.int32) * size - short_by, 0, jnp.maximum(n, 0))

    def as_rows(series: Array) -> Array:
        padded = jnp.pad(series, (0, widest))
        return jax.vmap(lambda start: lax.dynamic_slice(padded, (start,), (widest,)))(edges[:-1])

    return _table(as_rows(y), None if weights is None else as_rows(weights), jnp.diff(edges))


def _table(y: Array, weights: Array | None, lengths: Array) -> Blocks:
    return summarize_rows(y, weights, lengths).map(lambda x: jnp.pad(x, (0, BLOCKS - len(y))))
