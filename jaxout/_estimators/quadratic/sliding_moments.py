"""A kernel as sums of a window's moments, which streaming can update in constant time.

The moments are Σ_i L_p(i) y_i over the window, for Legendre polynomials L_p of the place i since
the last restart, so each changes by one value in and one out. If the taps are a polynomial f, then
after step j the window's weighted sum is Σ_i f(i − j) y_i, and writing f(i − j) = Σ_p c_jp L_p(i)
makes that Σ_p c_jp moment_p. The polynomial is fitted to the taps, so any smooth weight qualifies.
It grows outside the window, and restarts come as often as that growth demands.
"""

import dataclasses

import numpy as np
from jaxtyping import DTypeLike, Float
from numpy.polynomial import Legendre
from numpy.polynomial.legendre import legvander

from jaxout._core import is_traced
from jaxout._estimators.quadratic.batching import Batching

_MOST_DEGREE = 24
_MOST_GROWTH = 100  # so rounding errors stay within about 1e-5 of a float32 result
_MOST_RESTARTS = 16  # in one batch
_MOST_TERMS = 4
_LEAST_SIZE, _MOST_SIZE = 8, 1 << 17


@dataclasses.dataclass(frozen=True)
class Streamable:
    """An estimator's batches, its taps as polynomials, and the most steps between restarts."""

    batching: Batching = dataclasses.field(compare=False)
    polynomials: list[Legendre] = dataclasses.field(compare=False)
    m: int
    steps: int
    # The weights are compiled in as constants, so other weights must compare as different.
    fingerprint: bytes


def _polynomial(taps: np.ndarray, dtype: DTypeLike) -> Legendre | None:
    tolerance = max(2 * np.finfo(dtype).eps, 1e-12) * np.abs(taps).max()
    places = np.arange(len(taps))
    some = places[:: max(1, len(taps) // 2048)]
    for degree in range(min(_MOST_DEGREE, len(taps) // 2) + 1):
        polynomial = Legendre.fit(some, taps[some], degree, domain=[0, len(taps) - 1])
        if np.abs(polynomial(places) - taps).max() <= tolerance:
            return polynomial
    return None


def as_streamable(batching: Batching, dtype: DTypeLike) -> Streamable | None:
    """None unless the kernel is known, of moderate size, and a few polynomials to rounding."""
    form = batching.form
    if is_traced(vars(form)) or batching.n >= 2**30:
        return None
    m, taps = int(form.m), [np.asarray(row) for row in form.sliding_taps()]
    if not _LEAST_SIZE <= m <= _MOST_SIZE or len(taps) > _MOST_TERMS:
        return None
    pairs = [(f, row) for row in taps if (f := _polynomial(row, dtype)) is not None]
    if len(pairs) < len(taps):
        return None
    for restarts in range(1, min(_MOST_RESTARTS, m // 2) + 1):
        steps = m // restarts // 2 * 2
        reach = np.linspace(-steps, m + steps, 200)
        if all(np.abs(f(reach)).max() <= _MOST_GROWTH * np.abs(row).max() for f, row in pairs):
            fingerprint = np.concatenate([form.weights, *taps]).tobytes()
            return Streamable(batching, [f for f, _ in pairs], m, steps, fingerprint)
    return None


def moment_coefficients(f: Legendre, m: int, steps: int) -> Float[np.ndarray, "steps moments"]:
    """The c_jp, by interpolation at Chebyshev points. Row j is for places j + 1 to j + m."""
    nodes = np.polynomial.chebyshev.chebpts1(f.degree() + 1)
    places = (nodes + 1) / 2 * (m + steps - 1)
    values = f(places[:, None] - np.arange(1, steps + 1))
    return np.linalg.solve(legvander(nodes, f.degree()), values).T
