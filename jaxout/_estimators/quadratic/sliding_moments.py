"""Turning kernels into sliding moments, for the fast path of a study.

If taps are a polynomial in position, a window's weighted sum is a mix of its first few moments,
and each moment changes by one value in and one out. The polynomial is fitted to the kernel's own
taps, so any smooth weight qualifies. Positions count from the last restart; since the polynomial
is then used outside its window, where it grows, restarts come as often as that growth demands.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Legendre
from numpy.polynomial.legendre import legvander

from jaxout._estimators.quadratic.batching import Layout
from jaxout._numerics import reverse_cumsum
from jaxout.kernels import Bridge

_MOST_DEGREE = 24
_MOST_GROWTH = 100  # so rounding errors stay within about 1e-5 of a float32 result
_MOST_RESTARTS = 16  # in one batch
_MOST_TERMS = 4
_LEAST_SIZE, _MOST_SIZE = 8, 1 << 17


class Fitted(NamedTuple):
    """An estimator's layout, its filters as polynomials, and the steps between restarts."""

    layout: Layout
    filters: list[Legendre]
    steps: int


class Tables(NamedTuple):
    """What the loop needs for estimators of one batch size m that restart every c steps."""

    basis: Float[np.ndarray, "m+c moments"]
    mixes: list[list[Float[np.ndarray, "c degree"]]]  # for each estimator and filter


def _filters(layout: Layout) -> list[np.ndarray]:
    form = layout.form
    if isinstance(form, Bridge):
        g = form.weights
        return [reverse_cumsum(g * form.fractions()), reverse_cumsum(g)]
    return list(form.taps)


def _polynomial(taps: np.ndarray, dtype: Any) -> Legendre | None:
    tolerance = max(2 * np.finfo(dtype).eps, 1e-12) * np.abs(taps).max()
    places = np.arange(len(taps))
    some = places[:: max(1, len(taps) // 2048)]
    for degree in range(min(_MOST_DEGREE, len(taps) // 2) + 1):
        fitted = Legendre.fit(some, taps[some], degree, domain=[0, len(taps) - 1])
        if np.abs(fitted(places) - taps).max() <= tolerance:
            return fitted
    return None


def fit(layout: Layout, dtype: Any) -> Fitted | None:
    """The layout's filters as polynomials, or None if the fast path cannot hold them exactly."""
    m, taps = layout.form.m, _filters(layout)
    if not _LEAST_SIZE <= m <= _MOST_SIZE or len(taps) > _MOST_TERMS:
        return None
    filters = [fitted for row in taps if (fitted := _polynomial(row, dtype)) is not None]
    if len(filters) < len(taps):
        return None
    for restarts in range(1, min(_MOST_RESTARTS, m // 2) + 1):
        steps = m // restarts // 2 * 2  # even, because normals come in pairs
        reach = np.linspace(-steps, m + steps, 200)
        pairs = zip(filters, taps, strict=True)
        if all(np.abs(f(reach)).max() <= _MOST_GROWTH * np.abs(row).max() for f, row in pairs):
            return Fitted(layout, filters, steps)
    return None


def tabulate(group: list[Fitted], dtype: Any) -> Tables:
    """After step j the window covers places j + 1 to j + m, and a filter is mixes[j] · moments."""
    m, steps = group[0].layout.form.m, min(fitted.steps for fitted in group)

    def mix(polynomial: Legendre) -> np.ndarray:
        degree = polynomial.degree()
        nodes = np.polynomial.chebyshev.chebpts1(degree + 1)
        places = (nodes + 1) / 2 * (m + steps - 1)
        values = polynomial(places[:, None] - np.arange(1, steps + 1))
        return np.linalg.solve(legvander(nodes, degree), values).T.astype(dtype)

    degree = max(polynomial.degree() for fitted in group for polynomial in fitted.filters)
    basis = legvander(np.linspace(-1, 1, m + steps), degree).astype(dtype)
    return Tables(basis, [[mix(polynomial) for polynomial in fitted.filters] for fitted in group])
