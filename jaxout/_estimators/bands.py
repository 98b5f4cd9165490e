"""Lags or frequencies pooled in bands that widen geometrically."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxout._execution import group_sums


def band_edges(first: int, stop: int, growth: float, widest: float = math.inf) -> np.ndarray:
    """Whole numbers from `first` to `stop`, each about `growth` times the last."""
    edges = [first]
    while edges[-1] < stop:
        width = max(1, round(min(edges[-1] * (growth - 1), widest)))
        edges.append(min(edges[-1] + width, stop))
    return np.array(edges)


def band_sums(values: Float[Array, " k"], edges: Int[np.ndarray, " edges"]) -> Array:
    """The sum from each edge up to the next. A running total would drown the weak bands."""
    bands = np.repeat(np.arange(len(edges) - 1, dtype=np.int32), np.diff(edges))
    inside = values[edges[0] : edges[-1]]
    return group_sums(inside, jnp.asarray(bands), len(edges) - 1, in_order=True)
