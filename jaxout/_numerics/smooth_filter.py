"""Correlation with smooth taps by small matrix products, about twice as fast as a whole FFT.

Cut the series into blocks. Block b + d adds to the outputs of block b through the matrix
A_d[i, j] = taps[d · block + i − j]. Where the taps are smooth, A_d = U S_d Uᵀ to rounding, for a
few orthonormal polynomials U. So the blocks' moments Uᵀx are correlated with the small S_d, by a
shorter FFT. At a window's two ends the taps jump, and the remainder A_d − U S_d Uᵀ is kept whole.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

from jaxout._numerics.fourier import fast_length

_MOST_MOMENTS = 10
_MOST_TAPS = 1 << 16  # splitting holds a block's length of numbers for each tap


class BlockFilter(NamedTuple):
    """U, each S_d, and the remainders by their d."""

    basis: Float[np.ndarray, "block moments"]
    smooth: Float[np.ndarray, "distance moments moments"]
    remainders: dict[int, Float[np.ndarray, "block block"]]


def split_taps(taps: Float[np.ndarray, " m"], dtype: DTypeLike) -> BlockFilter | None:
    """The split that is exact to rounding in `dtype`, or None if the taps are too rough."""
    if len(taps) > _MOST_TAPS:
        return None
    # A block size that divides m saves one remainder.
    size = next((s for s in (20, 24, 25, 16, 18, 21, 22, 28) if len(taps) % s == 0), 20)
    distances = -(-len(taps) // size) + 1
    padded = np.pad(taps, (size, 2 * size))
    within = np.arange(size)
    actions = padded[size * np.arange(1, distances + 1)[:, None, None] + within[:, None] - within]
    tolerance = max(np.finfo(dtype).eps, 1e-13) * np.abs(taps).max()
    for moments in range(1, _MOST_MOMENTS + 1):
        legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), moments - 1)
        basis = np.linalg.qr(legendre)[0]
        smooth = basis.T @ actions @ basis
        rest = actions - basis @ smooth @ basis.T
        rough = np.flatnonzero(np.abs(rest).max(axis=(1, 2)) > tolerance)
        if len(rough) <= 3:
            return BlockFilter(basis, smooth, {int(distance): rest[distance] for distance in rough})
    return None


def correlate_in_blocks(x: Float[Array, " n"], taps: BlockFilter) -> Callable[[int | slice], Array]:
    """A function from offsets j to the correlation at places j, j + block, j + 2 block, ...

    It runs a little past the last whole window, where it holds no meaning.
    """
    size, reach = len(taps.basis), len(taps.smooth) - 1
    blocks = jnp.pad(x, (0, -len(x) % size + size)).reshape(-1, size)
    count, basis = len(blocks) - reach, taps.basis.astype(x.dtype)
    matrices = np.concatenate([*taps.remainders.values(), basis], axis=1).astype(x.dtype)
    products = jnp.einsum("bi,ij->jb", blocks, matrices, precision="highest")
    length = fast_length(len(blocks))
    spectra = jnp.fft.rfft(products[len(taps.remainders) * size :], length)
    response = np.fft.rfft(taps.smooth.transpose(1, 2, 0), length).conj().astype(spectra.dtype)
    smooth = jnp.fft.irfft(sum(spectra[p] * response[p] for p in range(len(response))), length)

    def at_offset(j: int | slice) -> Array:
        total = sum(basis[j, p, None] * smooth[p, :count] for p in range(len(smooth)))
        for k, distance in enumerate(taps.remainders):
            total = total + products[k * size : (k + 1) * size][j, distance : distance + count]
        return jnp.asarray(total)

    return at_offset
