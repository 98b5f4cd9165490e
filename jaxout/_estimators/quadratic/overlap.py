"""tr(A R B R) for two kernels that slide along one stationary series.

Two batches d apart contribute K(d) = tr(q₁ R_d q₂ R_dᵀ), where R_d is the covariance between
them, so the trace is Σ_d pairs(d) K(d). All the K(d) come from a few FFTs.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxout._core import namespace
from jaxout._estimators.quadratic.matrices import (
    Sliding,
    filtered,
    fitted,
    in_partial_sums,
    shifted,
)
from jaxout._numerics import fast_length, lagged_products
from jaxout.kernels import Bridge, Form

_MOST_PAIRS_OF_TERMS = 64
_AT_ONCE = 1 << 22


def sliding_trace(one: Sliding, other: Sliding, lags: Float[Any, " reach"]) -> Any:
    """The trace before centring, under the autocovariance `lags`, which is zero past its end."""
    after = _one_side(one, other, lags)
    before = after if one is other else _one_side(other, one, lags)
    return one.layout.factor() * other.layout.factor() * (after + before)


def _one_side(one: Sliding, other: Sliding, lags: Any) -> Any:
    """The pairs in which the second batch starts later, and half of those that start together."""
    first, second = one.layout.form, other.layout.form
    count = min(one.n, one.length + len(lags))
    distance = namespace(first.m, second.m).arange(count)
    pairs = _pairs(one, other, distance)
    by_distance = _batch_covariances(one, other, lags, distance)
    return (np.where(np.arange(count), 1.0, 0.5) * pairs * by_distance).sum()


def _pairs(one: Sliding, other: Sliding, distance: Any) -> Any:
    """How many batches of `one` have a batch of `other` starting each distance later."""
    first, second, xp = one.layout, other.layout, namespace(distance)
    if one is other:
        apart, off_grid = xp.divmod(distance, first.stride)
        return (off_grid == 0) * xp.maximum(first.count - apart, 0)
    if isinstance(second.stride, int) and second.stride == 1:
        room = one.n - second.form.m - distance - first.first
        return xp.clip(room // first.stride + 1, 0, first.count)
    return xp.round(lagged_products(one.starts(), other.starts())[: len(distance)])


def _batch_covariances(one: Sliding, other: Sliding, lags: Any, distance: Any) -> Any:
    """K at each distance; meaningless where the second batch would pass the end of the series."""
    first, second = one.layout.form, other.layout.form
    xp = namespace(first.m, second.m, lags)
    size = one.length + min(len(distance) + other.length, one.n)
    padded = xp.asarray(fitted(lags, len(lags) + 1))

    def covariance_at(lag: Any) -> Any:
        # No two observations are n apart, and a jump to zero there would only cost digits.
        return padded[xp.minimum(xp.abs(lag), min(len(lags), one.n - 1))]

    static = isinstance(first.m, int) and isinstance(second.m, int)
    terms = [4 if isinstance(form, Bridge) else len(form.taps) for form in (first, second)]
    if static and terms[0] * terms[1] > _MOST_PAIRS_OF_TERMS:
        table = covariance_at(np.arange(len(distance) + first.m + second.m - 2) - first.m + 1)
        return _from_whole_kernels(first, second, table)
    if isinstance(first, Bridge) or isinstance(second, Bridge):
        both = first.m + second.m
        hop, width = 2 * both, 3 * both
        frame, within = xp.divmod(xp.arange(size + len(distance) // 2 + 1), width)
        table = _of_partial_sums(covariance_at(frame * hop + within - first.m), frame, width)
        places = distance // hop * width + distance % hop + first.m
        forms = in_partial_sums(first), in_partial_sums(second)
    else:
        table, places = covariance_at(xp.arange(size) - first.m), distance + first.m
        forms = (first.taps, first.weights, None), (second.taps, second.weights, None)
    everywhere = _from_terms(table, *forms)
    return everywhere[namespace(places).minimum(places, len(table) - 1)]


def _of_partial_sums(table: Any, frame: Any, width: Any) -> Any:
    """A function whose second difference is −R in each frame: the covariance of partial sums.

    A bridge sees neither a constant in R nor a line in the result. Taking both out, frame by
    frame, keeps the values as small as the answer, so expanding the squares cancels few digits.
    """
    xp = namespace(table, frame)
    begin, end = frame * width, xp.minimum((frame + 1) * width, len(table))
    for _ in range(2):
        running = shifted(table.cumsum())
        table = (table - (running[end] - running[begin]) / (end - begin)).cumsum()
    return -shifted(table)[:-1]


def _from_terms(table: Any, first: tuple[Any, Any, Any], second: tuple[Any, Any, Any]) -> Any:
    """Σ of weighted squared covariances between each term of one form and each of the other."""
    (taps, weights, diagonal), (other_taps, other_weights, other_diagonal) = first, second
    crossed = filtered(table, behind=taps[:, None], ahead=other_taps)
    total = (weights[:, None, None] * other_weights[:, None] * crossed**2).sum((0, 1))
    if diagonal is not None:
        squares = (other_weights[:, None] * filtered(table, ahead=other_taps) ** 2).sum(0)
        if other_diagonal is not None:
            squares = squares + filtered(table**2, ahead=other_diagonal)
        total = total + filtered(squares, behind=diagonal)
    if other_diagonal is not None:
        squares = (weights[:, None] * filtered(table, behind=taps) ** 2).sum(0)
        total = total + filtered(squares, ahead=other_diagonal)
    return namespace(total).asarray(total)


def _from_whole_kernels(first: Form, second: Form, table: Any) -> Any:
    """For kernels of high rank: K(d) = Σ_ab c[a, b] R(d + a) R(d + b), c their correlation."""
    one, other = first.matrix()[::-1, ::-1], second.matrix()
    xp, size = namespace(one, other, table), len(one) + len(other) - 1
    shape = (fast_length(size),) * 2
    spectrum = xp.fft.rfft2(one, shape) * xp.fft.rfft2(other, shape)
    correlation = xp.fft.irfft2(spectrum, shape)[:size, :size]
    count, options = len(table) - size + 1, {"precision": "highest"} if xp is jnp else {}
    pieces = []
    for distances in np.array_split(np.arange(count), -(-count * size // _AT_ONCE)):
        windows = table[xp.asarray(distances)[:, None] + np.arange(size)]
        pieces.append((xp.matmul(windows, correlation, **options) * windows).sum(-1))
    return xp.concatenate(pieces)
