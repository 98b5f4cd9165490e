"""Correlations by FFT."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxout._core import namespace


def fast_length(least: int) -> int:
    """The shortest length of at least `least` with no prime factor above 5."""
    odd_parts = (3**i * 5**j for i in range(4) for j in range(5))
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in odd_parts)


def correlate_by_fft(x: Float[Array, " n"], taps: Float[Any, " m"]) -> Float[Array, " n"]:
    """Σ_k taps[k] x[s + k] at each start s. Windows that pass the end of `x` hold no meaning."""
    size = fast_length(len(x))
    spectrum = jnp.fft.rfft(x, size)
    response = namespace(taps).fft.rfft(taps, size).conj().astype(spectrum.dtype)
    return jnp.fft.irfft(spectrum * response, size)[: len(x)]


def lagged_products(a: Float[Any, "... m"], b: Float[Any, "... m"]) -> Float[Any, "... m"]:
    """Σ_i a[i] b[i + e] for each lag e ≥ 0, on the host unless traced."""
    fft, length = namespace(a, b).fft, a.shape[-1]
    size = fast_length(2 * length - 1)
    return fft.irfft(fft.rfft(a, size).conj() * fft.rfft(b, size), size)[..., :length]
