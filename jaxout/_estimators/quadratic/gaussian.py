"""Exact moments of quadratic forms in a stationary normal series, with no n × n matrix.

With R the series' covariance matrix, E yᵀAy = tr(A R) and Cov(yᵀAy, yᵀBy) = 2 tr(A R B R).
Centring turns a matrix A into A − u vᵀ − v uᵀ, so it adds a few products of vectors.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxout._core import namespace
from jaxout._estimators.quadratic.matrices import Matrix, Sliding, Terms, Toeplitz, fitted, shifted
from jaxout._estimators.quadratic.overlap import sliding_trace

# Past both of these, the ends of a series change a variance by under half a percent.
_LONG, _MANY_BATCHES = 1 << 16, 256


class _Centred(NamedTuple):
    """A matrix, with the pair u, v of its centring and the pair R u, R v, if it has them."""

    matrix: Matrix
    pair: Any = None
    image: Any = None


def _centred(matrix: Matrix, series: Toeplitz) -> _Centred:
    if not matrix.feels_centring:
        return _Centred(matrix)
    span, rows = matrix.span(), matrix.row_sums()
    count = span.sum()
    pair = namespace(span, rows).stack([span, rows - span * rows.sum() / (2 * count)]) / count**0.5
    return _Centred(matrix, pair, series.times(pair))


def _covariance_matrix(terms: Terms, autocovariance: Any) -> Toeplitz:
    n = terms[0][1].n
    return Toeplitz(namespace(autocovariance).asarray(autocovariance)[:n], n)


def over_both_signs(weights: Float[Any, " k"], lags: Float[Any, " reach"]) -> Any:
    """Σ_k weights[|k|] lags[|k|] over positive and negative k."""
    count = min(len(weights), len(lags))
    return 2 * (weights[:count] * lags[:count]).sum() - weights[0] * lags[0]


def expectation_of(terms: Terms, autocovariance: Any) -> Any:
    """The estimator's expectation. It needs no normality."""
    series, total = _covariance_matrix(terms, autocovariance), 0
    for share, matrix in terms:
        _, pair, image = _centred(matrix, series)
        lost = 0 if pair is None else 2 * (pair[1] * image[0]).sum()
        total = total + share * (over_both_signs(matrix.diagonal_sums(), series.column) - lost)
    return total


def covariance_of(one: Terms, other: Terms, autocovariance: Any) -> Any:
    """The covariance of two estimators; pass the same list twice for a variance."""
    if one is other:
        return covariances([one], autocovariance)[0, 0]
    series = _covariance_matrix(one, autocovariance)
    return _between(_prepared(one, series), _prepared(other, series), series)


def covariances(estimators: Sequence[Terms], autocovariance: Any) -> Float[Any, "k k"]:
    """The covariance matrix of several estimators."""
    series = _covariance_matrix(estimators[0], autocovariance)
    prepared = [_prepared(terms, series) for terms in estimators]
    places = range(len(prepared))
    upper = {
        (i, j): _between(prepared[i], prepared[j], series)
        for i, j in itertools.combinations_with_replacement(places, 2)
    }
    return namespace(upper).asarray([[upper[min(i, j), max(i, j)] for j in places] for i in places])


class WhiteMoments(NamedTuple):
    """The moments of several estimators under white noise of variance 1."""

    expectations: Float[Any, " k"]
    covariance: Float[Any, "k k"]

    def dof(self, shares: Float[Any, " k"]) -> Any:
        """tr(Q)² / tr(Q²) for a weighted sum of the estimators."""
        variance = (shares[:, None] * self.covariance * shares).sum()
        return 2 * (shares * self.expectations).sum() ** 2 / variance


def white_moments(estimators_for: Callable[[int], Sequence[Terms]], n: int) -> WhiteMoments:
    """For a series of very many batches, they are scaled from a shorter one, to compile quickly."""
    estimators, noise = estimators_for(n), np.ones(1)
    longest = max(matrix.length for terms in estimators for _, matrix in terms)
    shorter = min(n, max(_LONG, _MANY_BATCHES * longest))
    if shorter < n:
        estimators = estimators_for(shorter)
    means = [expectation_of(terms, noise) for terms in estimators]
    return WhiteMoments(
        namespace(means).asarray(means), covariances(estimators, noise) * (shorter / n)
    )


def _prepared(terms: Terms, series: Toeplitz) -> list[tuple[Any, _Centred]]:
    return [(share, _centred(matrix, series)) for share, matrix in terms]


def _between(one: list[Any], other: list[Any], series: Toeplitz) -> Any:
    symmetric, total = one is other, 0
    for (i, (share, first)), (j, (other_share, second)) in itertools.product(
        enumerate(one), enumerate(other)
    ):
        if i <= j or not symmetric:
            copies = 2 if symmetric and i < j else 1
            total = total + copies * share * other_share * 2 * _trace(first, second, series)
    return total


def _trace(one: _Centred, other: _Centred, series: Toeplitz) -> Any:
    """tr(A R B R), centring included."""
    a, b = one.matrix, other.matrix
    if isinstance(a, Sliding) and isinstance(b, Sliding):
        total = sliding_trace(a, b, series.column)
    else:
        window, rest = (a, b) if isinstance(a, Toeplitz) else (b, a)
        assert isinstance(window, Toeplitz)
        if series.length == 1:  # white noise leaves the window a Toeplitz matrix
            total = series.column[0] ** 2 * over_both_signs(rest.diagonal_sums(), window.column)
        else:
            total = rest.along_shifts(_displacement(series, window))
    if one.pair is not None:
        total = total - (4 if one is other else 2) * b.between(one.image)
    if other.pair is not None and one is not other:
        total = total - 2 * a.between(other.image)
    if one.pair is not None and other.pair is not None:
        products = (one.pair[:, None] * other.image).sum(-1)
        total = total + 2 * (products[0, 0] * products[1, 1] + products[0, 1] * products[1, 0])
    return total


def _displacement(series: Toeplitz, window: Toeplitz) -> Float[Any, "2 6 n"]:
    """Pairs u, v such that B = R T R is the sum of u vᵀ over all pairs and all their delays.

    That is B − Z B Zᵀ = Σ u vᵀ for the delay Z, which follows from Z R − R Z having rank two
    for any Toeplitz R (Kailath's displacement structure).
    """
    n, xp = series.n, namespace(series.column, window.column)
    r, t, unit = fitted(series.column, n), fitted(window.column, n), fitted(np.ones(1), n)
    p, s = fitted(r[1:], n), fitted(t[1:], n)
    a, b = series.times(window.times(xp.stack([p, r])))
    c, d = series.times(xp.stack([t, s]))

    def delayed(vector: Any) -> Any:
        return shifted(vector)[:-1]

    pairs = [
        (b, unit),
        (unit, delayed(a)),
        (-p[::-1], delayed(c[::-1])),
        (r, delayed(d)),
        (-d[::-1], delayed(r[::-1])),
        (c, delayed(p)),
    ]
    return xp.stack([xp.stack(side) for side in zip(*pairs, strict=True)])
