"""The standard error and skewness of a run's mean, from its slowest cosine components.

Component j is sqrt(2) times the mean of (y - ȳ) cos(π j t), for t from 0 to 1 over the run. The
slow ones are nearly independent and have the variance of ȳ, as contrasts between batch means
do, but their bias is of second order. How many are slow depends on the run's memory.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxout._automatic.blocks import BLOCKS
from jaxout._execution import group_sums, matmul, stop_gradient, xp
from jaxout._numerics import ratio, root

_CELLS = 512
_ORDERS = np.arange(1, 256)
# Components are pooled in bands of about half an octave.
_BAND_EDGES = np.array([1, 2, 3, 4, 5, 7, 9, 12, 16, 22, 30, 42, 60, 85, 120, 170, 256])
_FEWEST_COMPONENTS = 10
_NO_CORNER = 4096.0
# A random walk's corner is below this in 97% of runs, so lower ones cannot be told apart.
LEAST_STEADY_CORNER = 6.0


class Precision(NamedTuple):
    """What the components say of the mean.

    `corner` is the order j at which their variance has fallen by half. A run of n values whose
    correlation decays as exp(-lag / τ) has its corner at n / (π τ).
    """

    std_error: Float[Array, ""]
    dof: Float[Array, ""]
    skewness: Float[Array, ""]
    corner: Float[Array, ""]


def cosine_components(
    residuals: Float[Array, "*runs blocks"], start: Int[Array, ""], count: Int[Array, ""]
) -> Float[Array, "*runs orders"]:
    """From each block's share of the mean of y - ȳ, over `count` blocks from `start`."""
    places = np.arange(BLOCKS, dtype=np.int32) - start
    cells = xp.clip((2 * places + 1) * (_CELLS // 2) // xp.maximum(count, 1), 0, _CELLS - 1)
    transform = xp.fft.rfft(group_sums(residuals, cells, _CELLS, in_order=True), 2 * _CELLS)[
        ..., 1 : len(_ORDERS) + 1
    ]
    components = xp.real(transform * _half_cell_shift(residuals.dtype))
    return xp.where(_ORDERS.astype(np.int32) < count, components, 0)


def precision_of_mean(
    components: Float[Array, "*runs orders"], count: Int[Array, ""], n: Array, runs: Array | int = 1
) -> Precision:
    """From the components of `runs` whole runs, each of `n` values in `count` blocks."""
    dtype = components.dtype
    orders = _ORDERS.astype(dtype)
    squares = xp.sum(components.reshape(-1, len(orders)) ** 2, axis=0)
    terms = xp.where(orders < count.astype(dtype), runs, 0).astype(dtype)
    corner = _corner(stop_gradient(squares), terms)

    # The power 2/3 balances bias against noise in the coverage error. The root of n keeps some
    # reserve against a slow component too weak to be detected.
    wanted = 2 * xp.minimum(corner ** (2 / 3), xp.sqrt(n)) / runs ** (1 / 3)
    wanted = xp.maximum(wanted, xp.ceil(_FEWEST_COMPONENTS / runs))
    used = xp.floor(xp.minimum(wanted, xp.minimum(count - 1, len(orders)).astype(dtype)))
    decline = 1 + (orders / xp.maximum(corner, LEAST_STEADY_CORNER / runs**0.5)) ** 2
    std_error = root(ratio(xp.sum(xp.where(orders <= used, squares * decline, 0)), used))
    # Half of the degrees of freedom pay for having estimated the decline from the same data.
    dof = runs * used / 2
    return Precision(std_error, dof, _skewness(components, corner, std_error, runs), corner)


@functools.cache
def _half_cell_shift(dtype: np.dtype) -> np.ndarray:
    """What turns a Fourier transform into √2 cos(π j t), with t at the middle of each cell."""
    shift = np.sqrt(2) * np.exp(-0.5j * np.pi * _ORDERS / _CELLS)
    return shift.astype(np.result_type(dtype, np.complex64))


def _path(components: Float[Array, "*runs orders"]) -> Float[Array, "*runs cells"]:
    """The sum of the cosines, at the middle of each cell."""
    terms = components * (_CELLS * _half_cell_shift(components.dtype).conj())
    from_order_zero = xp.concatenate([xp.zeros_like(terms[..., :1]), terms], axis=-1)
    return xp.fft.irfft(from_order_zero, 2 * _CELLS)[..., :_CELLS]


@functools.cache
def _candidates() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Bands of orders; each candidate spectrum's inverse and logarithm in them; and its prior
    weight, alone and times the logarithm of its corner.

    Three families are equally likely: no memory, one time scale, and a slow component over
    noise or over a faster one.
    """

    def lorentzian(corner: float) -> np.ndarray:
        return 1 / (1 + (_ORDERS / corner) ** 2)

    flat = [(lorentzian(np.inf), _NO_CORNER, 1.0)]
    single = [(lorentzian(corner), corner, 1.0) for corner in 2 ** np.arange(0, 10.1, 0.5)]
    double = [
        (
            (1 - floor) * lorentzian(slow) + floor * lorentzian(fast),
            slow / np.sqrt(1 - floor),
            8.0 if fast == np.inf else 1.0,
        )
        for slow in 2.0 ** np.arange(8)
        for floor in (0.5, 0.25, 0.1, 0.03, 0.01, 0.002)
        for fast in (np.inf, 256, 128, 64, 32)
        if fast >= 4 * slow
    ]
    shapes, corners, priors = zip(
        *(
            (shape, corner, weight / sum(member[2] for member in family))
            for family in (flat, single, double)
            for shape, corner, weight in family
        ),
        strict=True,
    )
    bands = (_ORDERS[:, None] >= _BAND_EDGES[:-1]) & (_ORDERS[:, None] < _BAND_EDGES[1:])
    levels = (np.array(shapes) @ bands / bands.sum(0)).T
    return bands, 1 / levels, np.log(levels), np.stack([priors, priors * np.log(corners)], axis=1)


def _corner(squares: Float[Array, " orders"], terms: Float[Array, " orders"]) -> Array:
    """The geometric mean of the candidates' corners, weighted by their Whittle posterior.

    Each of `squares` is a sum of so many `terms`.
    """
    bands, inverses, logarithms, priors = (table.astype(squares.dtype) for table in _candidates())
    power, terms = matmul(xp.stack([squares, terms]), bands)
    # Each candidate's scale is integrated out.
    misfit = xp.log(matmul(power, inverses) + np.finfo(squares.dtype).tiny)
    deviance = xp.sum(terms) * misfit + matmul(terms, logarithms)
    total, logarithm = matmul(xp.exp((xp.min(deviance) - deviance) / 2), priors)
    return xp.exp(logarithm / total)


def _skewness(components: Array, corner: Array, std_error: Array, runs: Array | int) -> Array:
    """The skewness of the smoothed path over the root of its effective number of values."""
    smoothed = components / (1 + (_ORDERS.astype(components.dtype) / (2 * corner)) ** 2)
    size = root(xp.sum(smoothed**2))
    skewness = xp.sum(_path(ratio(smoothed, size)) ** 3) / _CELLS
    share = ratio(std_error, size)
    # Shrunk by its own sampling variance, so that symmetric output is not widened by chance.
    return skewness * share * ratio(skewness**2, skewness**2 + 6 * (share / runs) ** 2)
