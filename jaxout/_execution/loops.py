"""A loop over time whose noise is drawn a stretch at a time, in the form that suits the device."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree, UInt32

Draw = Callable[[UInt32[Array, " steps"]], PyTree]
Step = Callable[[PyTree, PyTree, UInt32[Array, ""]], tuple[PyTree, PyTree]]


class _Pace(NamedTuple):
    values: int  # of noise held at once
    steps: int  # in a stretch, at most
    unroll: int


# A CPU wants the noise in its cache, and a loop small enough for XLA to compile as one kernel. An
# accelerator pays for each launch of a kernel, and fuses unrolled steps into few.
_CPU = _Pace(values=1 << 15, steps=2048, unroll=1)
_ACCELERATOR = _Pace(values=1 << 24, steps=2048, unroll=32)


def in_stretches(
    draw: Draw, step: Step, state: PyTree, n: int, width: int, fusible: bool
) -> tuple[PyTree, PyTree]:
    """The last state and the `n` outputs. It cannot be differentiated in reverse.

    `draw(offsets)` gives the noise of a stretch of steps, `width` numbers for each, and
    `step(state, noise, i)` takes the i-th of them. A `fusible` step has small arrays and no loop
    or branch.
    """
    step = jax.jit(step, inline=True)  # to trace it once

    def run(pace: _Pace) -> tuple[PyTree, PyTree]:
        stretches = -(-n // min(max(pace.values // max(width, 1), 1), pace.steps))
        length = -(-n // stretches)
        offsets = jnp.arange(length, dtype=np.uint32)

        def stretch(state: PyTree, done: Array) -> tuple[PyTree, PyTree]:
            count = jnp.minimum(np.uint32(n) - done, length) if n % length else np.uint32(length)
            loop = step, state, draw(done + offsets), offsets, count
            return _unrolled(*loop, pace.unroll) if pace.unroll > 1 and fusible else _rolled(*loop)

        last, outputs = lax.scan(stretch, state, jnp.arange(stretches, dtype=np.uint32) * length)
        return last, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:n], outputs)

    return lax.platform_dependent(cpu=lambda: run(_CPU), default=lambda: run(_ACCELERATOR))


def _rolled(
    step: Step, state: PyTree, noise: PyTree, offsets: Array, count: ArrayLike
) -> tuple[PyTree, PyTree]:
    def turn(loop: tuple) -> tuple:
        i, state, outputs = loop
        state, output = step(state, noise, i)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return i + 1, state, jax.tree.map(put, outputs, output)

    _, shapes = jax.eval_shape(step, state, noise, offsets[0])
    empty = jax.tree.map(lambda x: jnp.zeros(offsets.shape + x.shape, x.dtype), shapes)
    return lax.while_loop(lambda loop: loop[0] < count, turn, (np.uint32(0), state, empty))[1:]


def _unrolled(
    step: Step, state: PyTree, noise: PyTree, offsets: Array, count: ArrayLike, unroll: int
) -> tuple[PyTree, PyTree]:
    """A loop of unknown length makes the host wait at each turn, so spare steps are undone."""

    def turn(old: PyTree, i: Array) -> tuple[PyTree, PyTree]:
        new, output = step(old, noise, i)
        return jax.tree.map(functools.partial(jnp.where, i < count), new, old), output

    return lax.scan(turn, state, offsets, unroll=unroll)


def stored(words: Array) -> Array:
    """The same integers, which a CPU works out once and keeps in memory.

    XLA removes an `optimization_barrier` before it fuses, but cannot fuse across a loop, even one
    that turns out to take no turn.
    """

    def through_loop(words: Array) -> Array:
        start = lax.optimization_barrier(np.int32(0)), words
        return lax.while_loop(lambda c: c[0] != 0, lambda c: (c[0] - 1, ~c[1]), start)[1]

    return lax.platform_dependent(words, cpu=through_loop, default=lambda words: words)
