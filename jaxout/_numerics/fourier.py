"""Correlations by FFT."""

from jaxtyping import Float

from jaxout._core import AnyArray, namespace


def fast_length(least: int) -> int:
    """The shortest length of at least `least` with no prime factor above 5."""
    odd_parts = (3**i * 5**j for i in range(4) for j in range(5))
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in odd_parts)


def correlate_by_fft(
    x: Float[AnyArray, "... n"],
    ahead: AnyArray | None = None,
    *,
    behind: AnyArray | None = None,
    padding: int = 0,
) -> Float[AnyArray, "... n"]:
    """Σ_ij behind[i] ahead[j] x[t − i + j] at each t, on the host unless traced.

    A sum that passes an end of `x` reads at least `padding` zeros, and then wraps around.
    """
    xp, size = namespace(x, ahead, behind), fast_length(x.shape[-1] + padding)
    spectrum = xp.fft.rfft(x, size)

    def response(taps: AnyArray) -> AnyArray:
        # One row of known taps is transformed once, in float64; many would bloat the program.
        fft = namespace(taps).fft if taps.ndim == 1 else xp.fft
        return fft.rfft(taps, size).astype(spectrum.dtype)

    spectrum = spectrum if ahead is None else spectrum * response(ahead).conj()
    spectrum = spectrum if behind is None else spectrum * response(behind)
    return xp.fft.irfft(spectrum, size)[..., : x.shape[-1]]


def lagged_products(a: Float[AnyArray, "... m"], b: Float[AnyArray, "... m"]) -> AnyArray:
    """Σ_i a[i] b[i + e] for each lag e ≥ 0."""
    return correlate_by_fft(b, a, padding=a.shape[-1] - 1)
