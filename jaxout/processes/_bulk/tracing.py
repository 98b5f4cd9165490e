"""From a step on pytrees to a flat jaxpr and back, or to the verdict that a scan must run it."""

import contextlib
import functools
import math
from collections.abc import Callable

import jax
import jax.extend.core.primitives
import jax.lax.linalg
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Primitive
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from jaxout.processes._bulk.interpreter import Interpreter, nested, primitives
from jaxout.processes._bulk.keys import THREEFRY
from jaxout.processes._bulk.lanes import InLanes, shape_of
from jaxout.processes._bulk.path import Path
from jaxout.processes._bulk.primitive import run_path
from jaxout.processes._bulk.split import is_fusible

# From the state, the path's key and the step's number to the next state and the output.
Step = Callable[[PyTree, PRNGKeyArray, UInt32[Array, ""]], tuple[PyTree, PyTree]]


def run_in_bulk(
    step: Step, state: PyTree, key: PRNGKeyArray, first: UInt32[Array, ""], n: int
) -> tuple[PyTree, PyTree] | None:
    """What a scan over `n` steps gives, or None. For a row of keys, each has a lane."""
    # An error in the user's step comes up again in the scan, and any other is no fault of theirs.
    with contextlib.suppress(Exception):
        if not getattr(jax.config, "jax_disable_jit", False):
            return _run(step, jax.tree.map(jnp.asarray, state), key, first, n)
    return None


def is_worth_unrolling(
    step: Callable[[PyTree, PyTree], PyTree], state: PyTree, noise: PyTree, rank: int
) -> bool:
    """Whether a step is small and plain. State and noise have `rank` lane axes, after any time."""

    def entry(x: Array, axes: int) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(x)
        return jax.ShapeDtypeStruct(kind.shape[axes:], kind.dtype, weak_type=kind.weak_type)

    with contextlib.suppress(Exception):  # as in `run_in_bulk`
        state = jax.tree.map(lambda x: entry(x, rank), state)
        noise = jax.tree.map(lambda x: entry(x, rank + 1), noise)
        jaxpr = jax.make_jaxpr(step)(state, noise).jaxpr
        sizes = (math.prod(shape_of(x)) for e in nested(jaxpr.eqns) for x in e.outvars)
        return _is_understood(jaxpr) and is_fusible(jaxpr.eqns, max(sizes, default=1))
    return False


def _run(
    step: Step, state: PyTree, key: PRNGKeyArray, first: Array, n: int
) -> tuple[PyTree, PyTree] | None:
    for _ in range(2):  # as in a scan, a state that starts as a plain 0 takes the steps' type
        one = jax.tree.map(lambda x: x[0] if key.ndim else x, (state, key))
        traced, shapes = jax.make_jaxpr(step, return_shape=True)(*one, first)
        if _types(one[0]) == _types(shapes[0]):
            break
        state = jax.tree.map(_promoted, state, shapes[0])
    else:
        return None
    if not _is_understood(traced.jaxpr):
        return None
    # A primitive cannot see tracers in a closure, so those become arguments.
    closure, leaves = list(map(jnp.asarray, traced.consts)), jax.tree.leaves(state)
    count, values = len(closure), (*closure, *jax.tree.leaves(one), first)
    written = jax.make_jaxpr(lambda *x: eval_jaxpr(traced.jaxpr, x[:count], *x[count:]))(*values)
    inlined = jax.make_jaxpr(lambda *x: Interpreter().call(written, x))(*values)
    path, shared = Path(written, inlined, slice(count, -2), n), InLanes(key.ndim).constant
    own = [jnp.moveaxis(x, 0, -1) if key.ndim else x for x in (*leaves, key)]
    results = run_path(path, key.ndim, *map(shared, closure), *own, shared(first))
    if key.ndim:  # the lanes come first in the state, and after time in the outputs
        results = [jnp.moveaxis(x, -1, int(i >= len(leaves))) for i, x in enumerate(results)]
    return jax.tree.structure(shapes).unflatten(results)


def _types(state: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(state)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


def _promoted(old: Array, new: jax.ShapeDtypeStruct) -> Array:
    changes = old.dtype != new.dtype and jax.typeof(old).weak_type
    return old.astype(jnp.result_type(old, new)) if changes else old


@functools.cache
def _jax_primitives() -> set[str]:
    modules = jax.extend.core.primitives, jax.lax, jax.lax.linalg
    found = (x for module in modules for x in vars(module).values() if isinstance(x, Primitive))
    return {primitive.name for primitive in found} | {"platform_index"}


def _is_understood(step: Jaxpr) -> bool:
    """Whether the step is JAX's own pure arithmetic, which gives the same in any batch.

    A callback or a library's own primitive may not, and neither do keys other than Threefry's.
    """
    unknown = primitives(step.eqns) - _jax_primitives()
    types = {str(getattr(x.aval, "dtype", "")) for e in nested(step.eqns) for x in e.invars}
    return (
        not step.effects
        and all(name.startswith("random_") for name in unknown)
        and all(name == THREEFRY for name in types if name.startswith("key<"))
        and primitives(step.eqns).isdisjoint({"rng_bit_generator", "rng_uniform"})
    )
