"""The two shapes that a kernel's matrix q takes, each with algorithms that never form it.

A form's arrays are `length` long and zero past the batch size `m`. With a static batch size the
two are equal and the arrays are NumPy's; with a traced one, `length` is that of the series.
"""

import dataclasses
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxout._core import namespace
from jaxout._numerics import (
    correlate,
    correlate_by_fft,
    lagged_products,
    reverse_cumsum,
    squared_correlation,
    window_sums,
)

_FEW_TERMS = 4
_FRAME = 4  # batch sizes between two restarts of a bridge's partial sums


def _at_starts(x: Array, taps: Any, m: Any) -> Array:
    """The correlation at every start that a window of `m`, static or traced, can have."""
    return correlate(x, taps) if isinstance(m, int) else correlate_by_fft(x, taps)


@dataclasses.dataclass(frozen=True)
class Squares:
    """Σ_r weights[r] (taps[r] · y)². `flat` marks the one term of batch means, 1/√m."""

    m: Any
    taps: Float[Any, "terms length"]
    weights: Float[Any, " terms"]
    flat: bool = False

    def matrix(self) -> Float[Any, "length length"]:
        if namespace(self.taps, self.weights) is np:
            return (self.taps.T * self.weights) @ self.taps
        return jnp.dot(self.taps.T * self.weights, self.taps, precision="highest")

    def trace(self) -> Any:
        return (self.weights * (self.taps**2).sum(-1)).sum()

    def row_sums(self) -> Float[Any, " length"]:
        return ((self.weights * self.taps.sum(-1))[:, None] * self.taps).sum(0)

    def overlaps(self) -> Float[Any, " length"]:
        """Σ_ij q[i, j] q[i + e, j + e] for each shift e ≥ 0."""
        if len(self.taps) <= _FEW_TERMS:
            pairs = lagged_products(self.taps[:, None], self.taps[None])
            return (self.weights[:, None, None] * self.weights[:, None] * pairs**2).sum((0, 1))
        length = self.taps.shape[-1]
        rows = np.arange(length)
        padded = namespace(self.taps).pad(self.matrix(), ((0, 0), (0, length)))
        diagonals = padded[rows, rows + rows[:, None]]
        return (np.where(rows, 2, 1)[:, None] * lagged_products(diagonals, diagonals)).sum(0)

    def of_batches(self, batches: Float[Array, "b m"]) -> Float[Array, " b"]:
        """The form's value on each row."""
        taps, weights = (jnp.asarray(v, batches.dtype) for v in (self.taps, self.weights))
        return jnp.sum(weights * jnp.dot(batches, taps.T, precision="highest") ** 2, axis=-1)

    def over_windows(self, x: Float[Array, " n"], used: Any) -> Float[Array, ""]:
        """The form summed over the windows whose start s has `used(s)`; None means all."""

        def term(taps: Any) -> Array:
            if used is None:
                return squared_correlation(x, taps)
            if self.flat:
                count = len(x) - self.m + 1 if isinstance(self.m, int) else len(x)
                values = window_sums(x, self.m)[:count] * jnp.asarray(taps[0], x.dtype)
            else:
                values = _at_starts(x, taps, self.m)
            return jnp.sum(jnp.where(used(jnp.arange(len(values))), values, 0) ** 2)

        few = len(self.taps) <= _FEW_TERMS
        terms = jnp.stack([term(t) for t in self.taps]) if few else lax.map(term, self.taps)
        return jnp.sum(jnp.asarray(self.weights, x.dtype) * terms)


@dataclasses.dataclass(frozen=True)
class Bridge:
    """Σ_k weights[k] (t_k P_m − P_k)², with partial sums P_k and t_k = k/m, for k from 1."""

    m: Any
    weights: Float[Any, " length"]

    def fractions(self) -> Float[Any, " length"]:
        """The t_k, held at 1 past the batch."""
        xp = namespace(self.m)
        return xp.minimum(xp.arange(1, len(self.weights) + 1) / self.m, 1)

    def _halves(self) -> tuple[Any, Any, Any]:
        """u and v such that q[i, j] = u[i] + v[j] for i ≤ j, and which places are in the batch."""
        t = self.fractions()
        inside = namespace(self.m).arange(len(t)) < self.m
        first_moments = reverse_cumsum(self.weights * t)
        u = ((self.weights * t**2).sum() - first_moments) * inside
        return u, reverse_cumsum(self.weights) - first_moments, inside

    def matrix(self) -> Float[Any, "length length"]:
        u, v, _ = self._halves()
        places = np.arange(len(u))
        return u[np.minimum.outer(places, places)] + v[np.maximum.outer(places, places)]

    def trace(self) -> Any:
        t = self.fractions()
        return self.m * (self.weights * t * (1 - t)).sum()

    def row_sums(self) -> Float[Any, " length"]:
        return np.zeros(len(self.weights))

    def overlaps(self) -> Float[Any, " length"]:
        """Σ_ij q[i, j] q[i + e, j + e] for each shift e ≥ 0."""
        u, v, inside = self._halves()
        xp = namespace(u, v)
        place = xp.arange(len(u))
        # Each pair i < j counts twice and i = j once. Sum out the index that a term lacks.
        below = 2 * xp.cumsum(u) - u
        terms = lagged_products(
            xp.stack([u, (2 * place + 1) * v, below, v, v]),
            xp.stack([(2 * (self.m - place) - 1) * u, v, v, below * inside, 1.0 * inside]),
        )
        return terms[:4].sum(0) - 2 * (xp.cumsum(u) - u) * terms[4]

    def of_batches(self, batches: Float[Array, "b m"]) -> Float[Array, " b"]:
        """The form's value on each row."""
        bridges = jnp.cumsum(batches - batches.mean(-1, keepdims=True), axis=-1)
        return jnp.sum(jnp.asarray(self.weights, batches.dtype) * bridges**2, axis=-1)

    def over_windows(self, x: Float[Array, " n"], used: Any) -> Float[Array, ""]:
        """The form summed over the windows whose start s has `used(s)`; None means all."""
        m, g, t = self.m, self.weights, self.fractions()
        sums, start, owned = _local_partial_sums(x, m)
        count = len(sums) - m if isinstance(m, int) else len(sums) - 1
        first = sums[:count]
        last = lax.dynamic_slice_in_dim(jnp.pad(sums, (0, count)), m, count)
        g00, g01, g11 = (
            jnp.asarray((g * w).sum(), x.dtype) for w in ((1 - t) ** 2, t * (1 - t), t**2)
        )
        values = (
            _at_starts(sums[1:] ** 2, g, m)
            + first * (g00 * first + 2 * g01 * last - 2 * _at_starts(sums[1:], g * (1 - t), m))
            + last * (g11 * last - 2 * _at_starts(sums[1:], g * t, m))
        )
        start = start[:count]
        kept = owned[:count] & (start <= len(x) - m if used is None else used(start))
        return jnp.sum(jnp.where(kept, values, 0))


def _local_partial_sums(x: Float[Array, " n"], m: Any) -> tuple[Array, Array, Array]:
    """Partial sums of overlapping frames laid end to end, each frame centred on its own mean.

    They stay as small as one batch's, so that expanding the square cancels few digits. Also
    gives each place's index in `x`, and whether a window that starts there belongs to its frame.
    """
    hop, width = _FRAME * m, (_FRAME + 1) * m
    size = len(x) + (m * ((len(x) - m) // hop) if isinstance(m, int) else len(x) // _FRAME)
    frame, within = jnp.divmod(jnp.arange(size), width)
    index = frame * hop + within
    running = jnp.pad(jnp.cumsum(lax.stop_gradient(x)), (1, 0))
    begin, end = jnp.minimum(frame * hop, len(x) - 1), jnp.minimum(frame * hop + width, len(x))
    centred = x[jnp.minimum(index, len(x) - 1)] - (running[end] - running[begin]) / (end - begin)
    return jnp.pad(jnp.cumsum(jnp.where(index < len(x), centred, 0)), (1, 0)), index, within < hop


Form: TypeAlias = Squares | Bridge
