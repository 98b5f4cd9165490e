"""Exact moments of quadratic forms in a stationary normal series, with no n × n matrix.

With R the series' covariance matrix, E yᵀAy = tr(A R) and Cov(yᵀAy, yᵀBy) = 2 tr(A R B R).
Centring by I − uuᵀ, with u the constant unit vector, turns A into A − u vᵀ − v uᵀ, where
v = Au − (uᵀAu) u/2. So it takes 2 vᵀRu from tr(A R), and a few like products from tr(A R B R).
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxout._core import AnyArray, namespace
from jaxout._estimators.quadratic.matrices import BatchMatrix, Matrix, Terms, Toeplitz
from jaxout._estimators.quadratic.overlap import sliding_trace
from jaxout.kernels import Scalar

# Past both of these, the ends of a series change a variance by under half a percent.
_LONG, _MANY_BATCHES = 1 << 16, 256


class _Centred(NamedTuple):
    """A matrix, with the pair u, v of its centring and the pair R u, R v, if it has them."""

    matrix: Matrix
    pair: Float[AnyArray, "2 n"] | None = None
    image: Float[AnyArray, "2 n"] | None = None


_CentredTerms = list[tuple[Scalar, _Centred]]


def _centred(matrix: Matrix, series: Toeplitz) -> _Centred:
    if not matrix.feels_centring:
        return _Centred(matrix)
    span, rows = matrix.in_span(), matrix.row_sums()
    count = span.sum()
    pair = namespace(span, rows).stack([span, rows - span * rows.sum() / (2 * count)]) / count**0.5
    return _Centred(matrix, pair, series.times(pair))


def _covariance_matrix(terms: Terms, autocovariance: AnyArray) -> Toeplitz:
    n = terms[0][1].n
    return Toeplitz(namespace(autocovariance).asarray(autocovariance)[:n], n)


def over_both_signs(weights: Float[AnyArray, " k"], lags: Float[AnyArray, " reach"]) -> Scalar:
    """Σ_k weights[|k|] lags[|k|] over positive and negative k."""
    count = min(len(weights), len(lags))
    return 2 * (weights[:count] * lags[:count]).sum() - weights[0] * lags[0]


def expectation_of(terms: Terms, autocovariance: AnyArray) -> Scalar:
    """The estimator's expectation. It needs no normality."""
    series, total = _covariance_matrix(terms, autocovariance), 0
    for share, matrix in terms:
        _, pair, image = _centred(matrix, series)
        lost = 0 if pair is None or image is None else 2 * (pair[1] * image[0]).sum()
        total = total + share * (over_both_signs(matrix.diagonal_sums(), series.column) - lost)
    return total


def covariance_of(one: Terms, other: Terms, autocovariance: AnyArray) -> Scalar:
    """The covariance of two estimators; pass the same list twice for a variance."""
    series = _covariance_matrix(one, autocovariance)
    first = _prepared(one, series)
    return _between(first, first if one is other else _prepared(other, series), series)


def covariances(estimators: Sequence[Terms], autocovariance: AnyArray) -> Float[AnyArray, "k k"]:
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

    expectations: Float[AnyArray, " k"]
    covariance: Float[AnyArray, "k k"]

    def dof(self, shares: Float[AnyArray, " k"]) -> Scalar:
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


def _prepared(terms: Terms, series: Toeplitz) -> _CentredTerms:
    return [(share, _centred(matrix, series)) for share, matrix in terms]


def _between(one: _CentredTerms, other: _CentredTerms, series: Toeplitz) -> Scalar:
    total = 0
    for i, (share, first) in enumerate(one):
        # In a variance, each pair of different terms is worked out once and counts twice.
        for weight, second in other[i:] if one is other else other:
            copies = 2 if one is other and first is not second else 1
            total = total + copies * share * weight * 2 * _trace(first, second, series)
    return total


def _trace(one: _Centred, other: _Centred, series: Toeplitz) -> Scalar:
    """tr(A R B R), centring included."""
    a, b = one.matrix, other.matrix
    if isinstance(a, BatchMatrix) and isinstance(b, BatchMatrix):
        total = sliding_trace(a, b, series.column)
    else:
        window, rest = (a, b) if isinstance(a, Toeplitz) else (b, a)
        assert isinstance(window, Toeplitz)
        if series.length == 1:  # white noise leaves the window a Toeplitz matrix
            total = series.column[0] ** 2 * over_both_signs(rest.diagonal_sums(), window.column)
        else:
            total = rest.along_shifts(series.around(window))
    if one.image is not None:
        total = total - (4 if one is other else 2) * b.between(one.image)
    if other.image is not None and one is not other:
        total = total - 2 * a.between(other.image)
    if one.pair is not None and other.image is not None:
        products = (one.pair[:, None] * other.image).sum(-1)
        total = total + 2 * (products[0, 0] * products[1, 1] + products[0, 1] * products[1, 0])
    return total
