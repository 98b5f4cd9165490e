"""Statistics of a traced number of batches, which several procedures share."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxout._core import Status, flag_if
from jaxout._numerics import sample_of
from jaxout.procedures._record import Number
from jaxout.warmup import von_neumann

RANDOMNESS_LEVEL = 0.2


def skewness(z: Float[Array, " width"], n: Int[ArrayLike, ""]) -> Float[Array, ""]:
    """n/((n − 1)(n − 2)) Σ ((Z − Z̄)/S)³ of the first n; zero where that is not defined."""
    sample = sample_of(z, n)
    cubes = jnp.sum((sample.values * (sample.scale / sample.std)) ** 3)
    value = cubes * sample.n / ((sample.n - 1) * (sample.n - 2))
    return jnp.where(jnp.isfinite(value), value, 0)


def lag_one(z: Float[Array, " width"], n: Int[ArrayLike, ""]) -> Float[Array, ""]:
    """The sample correlation at lag 1 of the first n; zero if they are constant."""
    values = sample_of(z, n).values
    return jnp.nan_to_num(jnp.sum(values[1:] * values[:-1]) / jnp.sum(values**2))


def spaced(
    z: Float[Array, " width"], start: Int[ArrayLike, ""], spacer: Int[ArrayLike, ""]
) -> Float[Array, " width"]:
    """The batch at `start`, and each one that follows `spacer` more."""
    return z.at[start + (spacer + 1) * jnp.arange(len(z), dtype=np.int32)].get(mode="clip")


def first_random_spacing(
    z: Float[Array, " width"], n: Int[ArrayLike, ""], widest: int, allowed: Int[ArrayLike, ""]
) -> tuple[Bool[Array, ""], Int[Array, ""]]:
    """Whether some spacer up to `allowed` makes the batches after it look random, and the least."""
    spacers = jnp.arange(widest + 1, dtype=np.int32)
    tests = jax.vmap(lambda d: von_neumann(spaced(z, d, d), n // (d + 1)))(spacers)
    passes = (tests.p_value > RANDOMNESS_LEVEL) & (spacers <= allowed)
    return passes.any(), jnp.argmax(passes).astype(np.int32)


def flag_of_drift(z: Float[Array, " k"]) -> Int[Array, ""]:
    """`Status.NOT_STEADY` for batches that follow each other as a trend's or random walk's do."""
    return flag_if(von_neumann(z, len(z)).statistic > 0.8, Status.NOT_STEADY)


def fading_level(level: float, failures: Number) -> Number:
    """A test's level after so many failures: a hundredth of the first after five."""
    return level * 0.01 ** ((failures / 5) ** 2)


def willink_arms(
    t: Float[Array, ""], skewness: Float[Array, ""], k: Float[ArrayLike, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """G(t) and −G(−t): how many standard errors the interval reaches below and above.

    G(z) = (∛(1 + 6β(z − β)) − 1)/(2β) with β = skewness/(6√k), in a form that holds at β = 0:
    for the cube root r, r − 1 = (r³ − 1)/(r² + r + 1).
    """
    beta = skewness / (6 * jnp.sqrt(k))
    z = jnp.stack([t, -t])
    root = jnp.cbrt(1 + 6 * beta * (z - beta))
    adjusted = 3 * (z - beta) / (root**2 + root + 1)
    return adjusted[0], -adjusted[1]
