"""tr(A R B R) for two kernels that slide along one stationary series.

Two batches d apart contribute K(d) = tr(q₁ R_d q₂ R_dᵀ), where R_d is the covariance between
them, so the trace is Σ_d pairs(d) K(d). For q₁ = aaᵀ and q₂ = bbᵀ, K(d) = (aᵀR_d b)², the
square of R filtered by a and by b, so a few FFTs give every d. Other kernels add up such terms.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxout._core import AnyArray, namespace
from jaxout._estimators.quadratic.matrices import BatchMatrix, resized, shifted
from jaxout._numerics import correlate_by_fft, fast_length, lagged_products
from jaxout.kernels import Filters, Form, Scalar, Whole

_MOST_PAIRS_OF_TERMS = 64
_AT_ONCE = 1 << 22


def sliding_trace(one: BatchMatrix, other: BatchMatrix, lags: Float[AnyArray, " reach"]) -> Scalar:
    """The trace before centring, under the autocovariance `lags`, which is zero past its end."""
    after = _one_side(one, other, lags)
    before = after if one is other else _one_side(other, one, lags)
    return one.factor() * other.factor() * (after + before)


def _one_side(one: BatchMatrix, other: BatchMatrix, lags: AnyArray) -> Scalar:
    """The pairs in which the second batch starts later, and half of those that start together."""
    count = min(one.n, one.length + len(lags))
    distance = namespace(one.form.m, other.form.m).arange(count)
    pairs = _pairs(one, other, distance)
    by_distance = _batch_covariances(one, other, lags, distance)
    return (np.where(np.arange(count), 1.0, 0.5) * pairs * by_distance).sum()


def _pairs(one: BatchMatrix, other: BatchMatrix, distance: AnyArray) -> AnyArray:
    """How many batches of `one` have a batch of `other` starting each distance later."""
    xp = namespace(distance)
    if one is other:
        apart, off_grid = xp.divmod(distance, one.stride)
        return (off_grid == 0) * xp.maximum(one.count - apart, 0)
    if isinstance(other.stride, int) and other.stride == 1:
        room = one.n - other.form.m - distance - one.first
        return xp.clip(room // one.stride + 1, 0, one.count)
    return xp.round(lagged_products(one.starts(), other.starts())[: len(distance)])


def _batch_covariances(
    one: BatchMatrix, other: BatchMatrix, lags: AnyArray, distance: AnyArray
) -> AnyArray:
    """K at each distance; meaningless where the second batch would pass the end of the series."""
    first, second = one.form, other.form
    xp = namespace(first.m, second.m, lags)
    size = one.length + min(len(distance) + other.length, one.n)
    padded = xp.asarray(resized(lags, len(lags) + 1))

    def covariance_at(lag: AnyArray) -> AnyArray:
        # No two observations are n apart, and a jump to zero there would only cost digits.
        return padded[xp.minimum(xp.abs(lag), min(len(lags), one.n - 1))]

    static = isinstance(first.m, int) and isinstance(second.m, int)
    summed = first.needs_partial_sums or second.needs_partial_sums
    filters = first.filters(summed), second.filters(summed)
    if static and len(filters[0].taps) * len(filters[1].taps) > _MOST_PAIRS_OF_TERMS:
        table = covariance_at(
            np.arange(len(distance) + one.length + other.length - 2) - first.m + 1
        )
        return _from_whole_kernels(first, second, table)
    if summed:  # frames of lags overlap, so that all the lags of one K(d) lie in one
        both = first.m + second.m
        hop, width = 2 * both, 3 * both
        frame, within = xp.divmod(xp.arange(size + len(distance) // 2 + 1), width)
        table = _of_partial_sums(covariance_at(frame * hop + within - first.m), frame, width)
        places = distance // hop * width + distance % hop + first.m
    else:
        table, places = covariance_at(xp.arange(size) - first.m), distance + first.m
    everywhere = _from_terms(table, *filters)
    return everywhere[namespace(places).minimum(places, len(table) - 1)]


def _of_partial_sums(table: AnyArray, frame: AnyArray, width: Whole) -> AnyArray:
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


def _from_terms(table: AnyArray, first: Filters, second: Filters) -> AnyArray:
    """Σ of weighted squared covariances between each term of one form and each of the other."""
    (taps, weights, diagonal), (other_taps, other_weights, other_diagonal) = first, second
    crossed = correlate_by_fft(table, behind=taps[:, None], ahead=other_taps)
    total = (weights[:, None, None] * other_weights[:, None] * crossed**2).sum((0, 1))
    if diagonal is not None:
        squares = (other_weights[:, None] * correlate_by_fft(table, ahead=other_taps) ** 2).sum(0)
        if other_diagonal is not None:
            squares = squares + correlate_by_fft(table**2, ahead=other_diagonal)
        total = total + correlate_by_fft(squares, behind=diagonal)
    if other_diagonal is not None:
        squares = (weights[:, None] * correlate_by_fft(table, behind=taps) ** 2).sum(0)
        total = total + correlate_by_fft(squares, ahead=other_diagonal)
    return total


def _from_whole_kernels(first: Form, second: Form, table: AnyArray) -> AnyArray:
    """For kernels of high rank: K(d) = Σ_ab c[a, b] R(d + a) R(d + b), c their correlation."""
    one, other = first.matrix()[::-1, ::-1], second.matrix()
    xp, size = namespace(one, other, table), len(one) + len(other) - 1
    shape = (fast_length(size),) * 2
    spectrum = xp.fft.rfft2(one, shape) * xp.fft.rfft2(other, shape)
    correlation = xp.fft.irfft2(spectrum, shape)[:size, :size]
    count, options = len(table) - size + 1, {"precision": "highest"} if xp is jnp else {}
    parts = []
    for distances in np.array_split(np.arange(count), -(-count * size // _AT_ONCE)):
        windows = table[xp.asarray(distances)[:, None] + np.arange(size)]
        parts.append((xp.matmul(windows, correlation, **options) * windows).sum(-1))
    return xp.concatenate(parts)
