"""The n × n matrix Q of an estimator yᵀQy, described by what can be done without forming it.

Each class holds the matrix before centring. Everything here runs in NumPy unless it meets a
traced value, so a static size costs no compilation and keeps float64.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxout._core import namespace
from jaxout._estimators.quadratic.batching import Layout
from jaxout._numerics import fast_length, lagged_products, reverse_cumsum
from jaxout.kernels import Bridge, Form

_AT_ONCE = 1 << 22  # numbers that one step over a kernel's terms may hold


def filtered(x: Any, *, ahead: Any = None, behind: Any = None) -> Any:
    """Σ_ij behind[i] ahead[j] x[t − i + j] at each t. Sums that pass an end hold no meaning."""
    fft, size = namespace(x, ahead, behind).fft, fast_length(x.shape[-1])
    spectrum = fft.rfft(x, size)
    if ahead is not None:
        spectrum = spectrum * fft.rfft(ahead, size).conj()
    if behind is not None:
        spectrum = spectrum * fft.rfft(behind, size)
    return fft.irfft(spectrum, size)[..., : x.shape[-1]]


def fitted(values: Float[Any, " k"], length: int) -> Float[Any, " length"]:
    """Cut short, or padded with zeros."""
    return namespace(values).pad(values[:length], (0, max(length - len(values), 0)))


def shifted(values: Float[Any, "... n"], by: int = 1) -> Float[Any, "... longer"]:
    """With zeros in front."""
    return namespace(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(by, 0)])


def in_partial_sums(form: Form) -> tuple[Any, Any, Any]:
    """Taps, weights and a diagonal (or None) that state the form in a batch's P_0, ..., P_m.

    The form is Σ_r weights[r] (taps[r] · P)² + Σ_k diagonal[k] P_k².
    """
    if not isinstance(form, Bridge):
        xp = namespace(form.taps)
        return -xp.diff(xp.pad(form.taps, ((0, 0), (1, 1)))), form.weights, None
    m, g, t = form.m, shifted(form.weights), shifted(form.fractions())
    place = namespace(m).arange(len(g))
    first, last = 1.0 * (place == 0), 1.0 * (place == m)
    taps = []
    for end, share in ((first, 1 - t), (last, t)):
        chord = (g * share * (1 - t)).sum() * first + (g * share * t).sum() * last
        # The term is (end · P)(partner · P) / m, and 4ab = (a + b)² − (a − b)².
        partner = m * (chord - 2 * g * share)
        taps += [end + partner, end - partner]
    return namespace(taps).stack(taps), np.array([0.25, -0.25, 0.25, -0.25]) / m, g


def lag_weights(form: Form) -> Float[Any, " length"]:
    """Σ_i q[i, i + k]: the weight of R_k, and of R_−k, in one batch's expectation."""
    if isinstance(form, Bridge):
        u, v, inside = form._halves()
        return lagged_products(u, 1.0 * inside) + reverse_cumsum(v)
    return (form.weights[:, None] * lagged_products(form.taps, form.taps)).sum(0)


@dataclasses.dataclass(frozen=True)
class Sliding:
    """A layout's batches. `feels_centring` is false if the kernel ignores a constant."""

    layout: Layout
    feels_centring: bool

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def length(self) -> int:
        """A static bound on the batch size."""
        form = self.layout.form
        return len(form.weights) if isinstance(form, Bridge) else form.taps.shape[-1]

    def starts(self) -> Float[Any, " n"]:
        """1 where a batch starts, else 0."""
        return 1.0 * self.layout.is_start(namespace(self.layout.form.m).arange(self.n))

    def span(self) -> Float[Any, " n"]:
        """1 for the observations whose mean is subtracted, else 0."""
        return 1.0 * (namespace(self.layout.first).arange(self.n) >= self.layout.first)

    def row_sums(self) -> Float[Any, " n"]:
        rows = self.layout.form.row_sums()
        spread = filtered(shifted(self.starts(), len(rows)), behind=rows)
        return self.layout.factor() * spread[len(rows) :]

    def diagonal_sums(self) -> Float[Any, " length"]:
        return self.layout.factor() * self.layout.count * lag_weights(self.layout.form)

    def between(self, pair: Float[Any, "2 n"]) -> Any:
        """uᵀQv for the pair u, v."""
        return self._over_batches(pair, self.starts())

    def along_shifts(self, pair: Float[Any, "2 k n"]) -> Any:
        """uᵀQv summed over k pairs u, v, and over every delay j ≥ 0 of both vectors."""
        layout, length = self.layout, self.length
        xp = namespace(layout.form.m)
        # The window at t is met once for each batch that starts at t or later.
        room = self.n - layout.form.m - xp.arange(-length, self.n)
        meetings = xp.clip(room // layout.stride + 1, 0, layout.count)
        return self._over_batches(shifted(pair, length), 1.0 * meetings)

    def _over_batches(self, pair: Any, shares: Any) -> Any:
        """Σ_s shares[s] uᵀ q v, with the kernel q on the window that starts at s."""
        form, total = self.layout.form, 0
        if isinstance(form, Bridge):
            taps, weights, diagonal = in_partial_sums(form)
            centred = pair - pair.mean(-1, keepdims=True)
            pair, shares = shifted(centred.cumsum(-1)), fitted(shares, len(shares) + 1)
            total = (shares * filtered(pair[0] * pair[1], ahead=diagonal)).sum()
        else:
            taps, weights = form.taps, form.weights
        step = max(4, _AT_ONCE // pair[0].size)
        for first in range(0, len(taps), step):
            u, v = filtered(pair[..., None, :], ahead=taps[first : first + step])
            total = total + (weights[first : first + step] * (shares * u * v).sum(-1)).sum()
        return self.layout.factor() * total


@dataclasses.dataclass(frozen=True)
class Toeplitz:
    """The symmetric matrix with `column[|i − j|]` at (i, j), and zeros past the column's end."""

    column: Float[Any, " length"]
    n: int
    feels_centring: bool = True

    @property
    def length(self) -> int:
        return len(self.column)

    def times(self, x: Float[Any, "... n"]) -> Float[Any, "... n"]:
        """The matrix times each row of `x`."""
        if self.length == 1:
            return self.column[0] * x
        fft, size = namespace(x, self.column).fft, fast_length(self.n + self.length)
        return fft.irfft(fft.rfft(x, size) * self.response(size), size)[..., : self.n]

    def response(self, size: int) -> Float[Any, " frequencies"]:
        """The eigenvalues of the circulant matrix of that size which holds this one."""
        return 2 * namespace(self.column).fft.rfft(self.column, size).real - self.column[0]

    def span(self) -> Float[Any, " n"]:
        return np.ones(self.n)

    def row_sums(self) -> Float[Any, " n"]:
        running = fitted(self.column, self.n).cumsum()
        return running + running[::-1] - self.column[0]

    def diagonal_sums(self) -> Float[Any, " length"]:
        return self.column * (self.n - np.arange(self.length, dtype=float))

    def between(self, pair: Float[Any, "2 n"]) -> Any:
        """uᵀQv for the pair u, v."""
        return (pair[0] * self.times(pair[1])).sum()

    def along_shifts(self, pair: Float[Any, "2 k n"]) -> Any:
        """uᵀQv summed over k pairs u, v, and over every delay j ≥ 0 of both vectors."""
        # The entry (i, j) is met n − max(i, j) = ((n − i) + (n − j) − |i − j|) / 2 times.
        remaining = self.n - np.arange(self.n, dtype=float)
        by_distance = Toeplitz(self.column * np.arange(self.length, dtype=float), self.n)
        return ((remaining * pair * self.times(pair)[::-1]).sum() - by_distance.between(pair)) / 2


Matrix: TypeAlias = Sliding | Toeplitz
# An estimator as a weighted sum of matrices.
Terms: TypeAlias = list[tuple[Any, Matrix]]


def combined(shares: Any, parts: Sequence[Terms]) -> Terms:
    """A weighted sum of estimators."""
    pairs = zip(shares, parts, strict=True)
    return [(share * inner, matrix) for share, terms in pairs for inner, matrix in terms]
