"""A path in two forms: a scan of the step as written, and a loop of its two parts."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Var
from jaxtyping import Array, UInt32

from jaxout._execution import in_stretches
from jaxout.processes._bulk.interpreter import Value, Verbatim
from jaxout.processes._bulk.keys import WithPlainKeys, to_keys, to_words
from jaxout.processes._bulk.lanes import WIDE, by_vmap, filled
from jaxout.processes._bulk.split import is_fusible, split_step


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path:
    """`n` steps as a function of flat values: the closure, the state, the key, the first number.

    Its results are the last state and then the outputs, with time first. Lanes are the last axes.
    """

    written: ClosedJaxpr  # one step
    inlined: ClosedJaxpr  # the same without nested calls
    state: slice  # its place among the values
    n: int


def as_written(path: Path, rank: int, *values: Array) -> list[Array]:
    """The path by an ordinary scan over the steps' keys, for values with `rank` lane axes."""
    jaxpr, evaluate = path.written.jaxpr, Verbatim().evaluate
    state, number = jaxpr.invars[path.state], jaxpr.invars[-1]
    split = split_step(jaxpr, state, number, keys_only=True)

    def one_path(*values: Array) -> list[Array]:
        known = Verbatim().inputs(path.written, values)

        def step(now: list[Array], keys: list[Array]) -> tuple[list[Array], list[Array]]:
            given = dict(zip([*state, *split.noise], [*now, *keys], strict=True))
            results = evaluate(split.late, known | given, jaxpr.outvars)
            return results[: len(state)], results[len(state) :]

        numbers = known[number] + jnp.arange(path.n, dtype=np.uint32)
        keys = jax.vmap(lambda i: evaluate(split.early, known | {number: i}, split.noise))(numbers)
        last, outputs = lax.scan(step, list(values[path.state]), keys, length=path.n)
        return [*last, *outputs]

    return list(by_vmap(one_path, values, rank))


def in_bulk(path: Path, rank: int, *values: Array, paths: int = 1) -> list[Array]:
    """The same with the noise drawn ahead. A `vmap` around this runs `paths` of it at once."""
    jaxpr, interpreter = path.inlined.jaxpr, WithPlainKeys(rank)
    state, number, lanes = jaxpr.invars[path.state], jaxpr.invars[-1], interpreter.lanes(values)
    split, paths = split_step(jaxpr, state, number), paths * math.prod(lanes)
    # Wide arrays vectorise as they are, and a change of one entry must not copy them all.
    if rank and max(split.early_width, split.late_width) > WIDE:
        return list(by_vmap(functools.partial(in_bulk, path, 0, paths=paths), values, rank))
    time_axis = 0 if split.early_width > WIDE else -1 - rank
    known = interpreter.inputs(path.inlined, to_words(values))

    def early(rank: int, known: dict[Var, Value], offsets: Array) -> list[Value]:
        known = known | {number: known[number] + offsets}
        return to_words(WithPlainKeys(rank).evaluate(split.early, known, split.noise))

    def draw(offsets: UInt32[Array, " steps"]) -> list[Value]:
        if time_axis == 0:
            return jax.vmap(functools.partial(early, 0, known))(offsets)
        # Time is one more lane axis, before the others.
        timed = jax.tree.map(lambda x: jnp.expand_dims(x, time_axis), list(known.values()))
        return early(rank + 1, dict(zip(known, timed, strict=True)), interpreter.constant(offsets))

    def step(now: list[Value], noise: list[Value], i: Array) -> tuple[list[Value], list[Array]]:
        own = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, i, time_axis % x.ndim, False), noise
        )
        given = dict(zip([*state, *split.noise], [*now, *own], strict=True))
        results = interpreter.evaluate(split.late, known | given, jaxpr.outvars)
        results = filled(results, jaxpr.outvars, lanes)
        return to_words(results[: len(state)]), to_keys(results[len(state) :])

    start = filled([known[variable] for variable in state], state, lanes)
    fusible = is_fusible(split.late, split.late_width)
    last, outputs = in_stretches(draw, step, start, path.n, paths * split.early_width, fusible)
    return [*to_keys(last), *outputs]
