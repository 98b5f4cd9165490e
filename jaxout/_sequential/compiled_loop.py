"""Running a process inside compiled code."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxout._automatic import Analysis
from jaxout._core import default_float
from jaxout._execution import compiled
from jaxout._sequential.monitor import CHUNK, Layout, Monitor, Request
from jaxout.processes import Process

# A process takes this many steps at a time. Counting in strides keeps long runs within 32 bits.
STRIDE = 512
_STRIDES_PER_KEY = 2**32 // STRIDE


class _Loop(NamedTuple):
    state: PyTree
    strides: Int[Array, ""]
    goal: Int[Array, ""]
    states: PyTree
    result: Analysis


def _advance(process: Process, state: PyTree, key: PRNGKeyArray, stride: Array) -> Any:
    """One stride of the path that `process.sample` gives. Steps past 2³² get a new key."""
    epoch = stride // _STRIDES_PER_KEY
    key = lax.select(epoch == 0, key, jax.random.fold_in(key, epoch))
    return process._advance(state, key, STRIDE, stride.astype(np.uint32) * np.uint32(STRIDE))


def _zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def settled(process: Process, state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
    """The state with the types that steps give it, as for a plain 0; and the outputs' shapes."""
    stepped, outputs = jax.eval_shape(lambda: process._advance(state, key, 2))
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), state, stepped), outputs


@compiled
def run_process(process: Process, key: PRNGKeyArray, request: Request) -> PyTree[Analysis]:
    """Step the process until the procedure is content with every output, or to `max_n`."""
    state, key = process._begin(key)
    state, outputs = settled(process, state, key)
    floats = [
        leaf.dtype for leaf in jax.tree.leaves(outputs) if leaf.dtype in (np.float32, np.float64)
    ]
    dtype = np.result_type(*floats) if floats else default_float()
    layout = Layout.of(outputs)
    monitor = Monitor.start(request, layout, dtype)
    wide = np.int64 if default_float() == np.float64 else np.float32
    count_type = np.dtype(np.int32 if request.max_n < 2**31 - 2**22 else wide)
    last = -(-request.max_n // STRIDE)

    def draw(
        state: PyTree, first: Array, strides: Array
    ) -> tuple[PyTree, Float[Array, "outputs chunk"]]:
        def one_stride(i: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            state, outputs = _advance(process, carry[0], key, first + i)
            rows = [leaf.reshape(STRIDE, -1).T.astype(dtype) for leaf in jax.tree.leaves(outputs)]
            return state, lax.dynamic_update_slice_in_dim(
                carry[1], jnp.concatenate(rows), i * STRIDE, 1
            )

        chunk = jnp.zeros((len(monitor.targets.relative), CHUNK), dtype)
        return lax.fori_loop(jnp.int32(0), strides, one_stride, (state, chunk))

    def decide(loop: _Loop) -> _Loop:
        decided, result, wanted = monitor.at(loop.states).decide(count_type)
        goal = jnp.minimum(jnp.ceil(wanted / STRIDE), 2**31 - 128).astype(np.int32)
        goal = jnp.where(wanted > 0, jnp.minimum(jnp.maximum(goal, loop.strides + 1), last), 0)
        return loop._replace(goal=goal, states=decided.states, result=result)

    def one_chunk(loop: _Loop) -> _Loop:
        strides = jnp.minimum(loop.goal - loop.strides, CHUNK // STRIDE)
        state, chunk = draw(loop.state, loop.strides, strides)
        taken = loop.strides + strides
        surplus = jnp.where(taken == last, np.int32(last * STRIDE - request.max_n), 0)
        states = monitor.at(loop.states).observe(chunk, strides * STRIDE - surplus).states
        loop = loop._replace(state=state, strides=taken, states=states)
        return lax.cond(taken == loop.goal, decide, lambda loop: loop, loop)

    blank = _zeros(jax.eval_shape(lambda: monitor.decide(count_type)[1]))
    loop = _Loop(
        state, jnp.int32(0), jnp.int32(-(-request.first_n // STRIDE)), monitor.states, blank
    )
    loop = lax.while_loop(lambda loop: loop.strides < loop.goal, one_chunk, loop)
    return layout.results(loop.result)
