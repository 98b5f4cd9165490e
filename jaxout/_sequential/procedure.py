"""What a stopping procedure is, and the library's own. It knows nothing of where data come from."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxout._automatic import Analysis, Stream, absorb, apply_rule, empty_stream, run_of_stream
from jaxout._core import Status


class Target(NamedTuple):
    """The half-width asked for. Either bound will do; zero stands for one not given."""

    half_width: Float[Array, ""]
    relative: Float[Array, ""]

    def allowed(self, estimate: Float[Array, ""]) -> Float[Array, ""]:
        """The largest half-width that meets the target; infinite if there is none."""
        bound = jnp.maximum(self.half_width, self.relative * jnp.abs(estimate))
        return jnp.where((self.half_width > 0) | (self.relative > 0), bound, jnp.inf)


class Procedure(eqx.Module):
    """A rule for when one scalar output has run long enough. All its methods are traced.

    The driver feeds it every observation, and asks it to decide when it has had those that it
    wanted, perhaps a few more, and once at the end. With several outputs it may be fed and asked
    again after it is content.
    """

    @property
    @abc.abstractmethod
    def first_n(self) -> int:
        """The observations wanted before the first decision."""

    @abc.abstractmethod
    def start(self, dtype: Any, max_n: int) -> PyTree:
        """The state before any observation, of which there will be `max_n` at most."""

    @abc.abstractmethod
    def observe(self, state: PyTree, y: Float[Array, " chunk"], count: Int[Array, ""]) -> PyTree:
        """Take in the first `count` values of `y`."""

    @abc.abstractmethod
    def decide(
        self, state: PyTree, target: Target, confidence: float, count_type: Any
    ) -> tuple[PyTree, Analysis, Float[Array, ""]]:
        """The new state, the result so far, and the total observations wanted: zero to stop.

        Counts in the result have `count_type`, which can hold `max_n`.
        """


class _Watched(NamedTuple):
    stream: Stream
    prolonged: Bool[Array, ""]  # whether an earlier look asked for more


class Automatic(Procedure):
    """The rule of `analyze`: stop when the run is not flagged and its interval is narrow enough."""

    @property
    def first_n(self) -> int:
        return 1024

    def start(self, dtype: Any, max_n: int) -> _Watched:
        return _Watched(empty_stream((), dtype), jnp.asarray(False))

    def observe(
        self, state: _Watched, y: Float[Array, " chunk"], count: Int[Array, ""]
    ) -> _Watched:
        return state._replace(stream=absorb(state.stream, y, None, count))

    def decide(
        self, state: _Watched, target: Target, confidence: float, count_type: Any
    ) -> tuple[_Watched, Analysis, Float[Array, ""]]:
        result = apply_rule(run_of_stream(state.stream, count_type), confidence)
        allowed = target.allowed(result.estimate)
        # Stopping at the first narrow interval costs coverage of the order 1/dof.
        met = result.ok & (result.half_width * (1 + 0.5 / result.dof) <= allowed)
        hopeless = (result.status & Status.NOT_FINITE) != 0
        n = result.n.astype(result.estimate.dtype)
        # Each look is a chance to stop by luck, so looks are kept apart. A forecast is rough,
        # so the run does not go far on one.
        forecast = jnp.nan_to_num(result._required(*target), nan=jnp.inf)
        wanted = jnp.where(met | hopeless, 0, jnp.clip(forecast, 1.15 * n, 1.6 * n))
        # With no target, a run still stops by luck when its flags happen to clear.
        by_luck = met & (state.prolonged | (allowed < jnp.inf))
        result = _allowing_for_luck(result, jnp.where(by_luck, allowed, 0))
        return state._replace(prolonged=state.prolonged | (wanted > 0)), result, wanted


def _allowing_for_luck(result: Analysis, allowed: Float[Array, ""]) -> Analysis:
    """Widen the interval towards its target, since a run tends to stop when it looks too precise.

    Chow and Robbins report the target itself. A run that overshot a loose target by far owes
    little to luck, so the gain is at most 1.5 standard errors of the standard error.
    """
    # Just inside the target, so that rounding cannot seem to miss it.
    room = 0.999 * allowed / result.half_width - 1
    gain = jnp.minimum(room, 1.5 / jnp.sqrt(2 * result.dof))
    gain = jnp.where(room > 0, gain, 0)
    return dataclasses.replace(
        result,
        lower=result.lower - gain * (result.estimate - result.lower),
        upper=result.upper + gain * (result.upper - result.estimate),
        half_width=(1 + gain) * result.half_width,
    )
