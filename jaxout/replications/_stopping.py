"""Making replications until their interval is narrow enough."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxout._core import (
    Interval,
    Progress,
    Status,
    as_floats,
    as_pytree,
    check_count,
    check_key,
    check_probability,
    flag_if,
    in_transformation,
    precision_for,
    precision_so_far,
    require_target,
    warn_if_flagged,
)
from jaxout._execution import compiled
from jaxout._numerics import Blocks, merge, observations, t_interval

# A target must still hold after each of this many more replications.
_LOOK_AHEAD = 5
# Replications of a JAX function that run side by side.
_LANES = 16


class ReplicatedInterval(Interval):
    """An `Interval` for a mean, with the number `n` of replications that were made."""

    n: Int[Array, "*series"]

    def _report(self) -> str:
        return f"{super()._report()} from {int(self.n):,} replications"

    __repr__ = Interval.__repr__


class _Goal(NamedTuple):
    target: Float[Any, "2"]
    min_n: Int[Any, ""]
    max_n: Int[Any, ""]
    confidence: float


class _Tally(NamedTuple):
    """Each output's moments, and for how many replications in a row it has met the target."""

    moments: Blocks
    streak: Int[Array, " outputs"]
    n: Int[Array, ""]
    done: Bool[Array, ""]


def run_until(
    source: Callable[[Any], PyTree] | Iterable[PyTree],
    *,
    key: PRNGKeyArray | None = None,
    half_width: float | None = None,
    relative: float | None = None,
    confidence: float = 0.95,
    min_n: int = 10,
    max_n: int = 10_000,
    progress: bool | None = None,
) -> PyTree[ReplicatedInterval]:
    """Make replications until the t interval for every output's mean is narrow enough.

    A few values that happen to lie close give a narrow interval by luck. So the target must
    hold at six counts in a row, and an output that has not varied yet never meets it. If `max_n`
    or the end of the source comes first, the result so far has `Status.BUDGET_SPENT`.

    Args:
        source: With `key`, a JAX function from a key to the outputs of one replication, which
            also runs under jit and vmap; replication i gets `jax.random.fold_in(key, i)`.
            Without, a Python function of the replication's number 0, 1, ..., or an iterator;
            then Ctrl-C returns the result so far with `Status.INTERRUPTED`.
        key: The random key of a JAX function.
        half_width: The half-width wanted.
        relative: The same as a share of the estimate's magnitude. Given both, either will do.
        confidence: The nominal coverage.
        min_n, max_n: The fewest and the most replications.
        progress: Whether a Python source shows its progress, as in `jo.run_until`.

    Returns:
        For each leaf of the outputs, an `Interval` with the count `n`.

    >>> import jax, jaxout as jo
    >>> result = jo.replications.run_until(
    ...     jax.random.exponential, key=jax.random.key(0), relative=0.1
    ... )
    >>> bool(result.ok), bool(result.half_width <= 0.1 * result.estimate)
    (True, True)
    """
    min_n, max_n = check_count("min_n", min_n, minimum=0), check_count("max_n", max_n)
    if not min_n <= max_n < 2**31 - _LANES:
        raise ValueError(f"max_n must lie between min_n={min_n:,} and 2**31, got {max_n:,}.")
    target = np.array(require_target(half_width, relative))
    confidence = check_probability("confidence", confidence)
    goal = _Goal(target, np.int32(min_n), np.int32(max_n), confidence)
    if key is None:
        result = _run_python(source, goal, progress)
    else:
        result = _run_compiled(as_pytree("source", source), check_key(key), goal)
    warn_if_flagged(result)
    return result


def _empty(outputs: int, dtype: Any) -> _Tally:
    zeros = np.zeros(outputs, dtype)
    return _Tally(Blocks(*[zeros] * 4), np.zeros(outputs, np.int32), np.int32(0), np.False_)  # pyright: ignore[reportArgumentType]


def _interval(tally: _Tally, confidence: float) -> Interval:
    count, anchor, offset, spread = tally.moments
    finite = jnp.isfinite(anchor + offset + spread)
    status = (
        flag_if(~finite, Status.NOT_FINITE)
        | flag_if(count < 2, Status.TOO_FEW)
        | flag_if((count > 1) & (spread == 0), Status.NO_VARIATION)
    )
    mean = jnp.where(finite & (count > 0), anchor + offset, jnp.nan)
    dof = jnp.maximum(count - 1, 0)
    return t_interval(mean, spread / jnp.sqrt(dof), dof, confidence, status)


def _settled(tally: _Tally, interval: Interval, goal: _Goal) -> Bool[Array, " outputs"]:
    met = (tally.streak > _LOOK_AHEAD) & (tally.n >= goal.min_n)
    return met | (interval.status & Status.NOT_FINITE != 0)


@compiled
def _add(tally: _Tally, z: Float[Array, " outputs"], goal: _Goal) -> _Tally:
    moments = merge(tally.moments, observations(z, jnp.ones_like(z)))
    tally = tally._replace(moments=moments, n=tally.n + 1)
    interval = _interval(tally, goal.confidence)
    allowed = jnp.maximum(goal.target[0], goal.target[1] * jnp.abs(interval.estimate))
    met = interval.ok & (interval.half_width <= allowed)
    tally = tally._replace(streak=jnp.where(met, tally.streak + 1, 0))
    return tally._replace(done=jnp.all(_settled(tally, interval, goal)) | (tally.n >= goal.max_n))


@compiled
def _result(tally: _Tally, goal: _Goal, unfinished: Int[Any, ""]) -> ReplicatedInterval:
    interval = _interval(tally, goal.confidence)
    fields = {field.name: getattr(interval, field.name) for field in dataclasses.fields(interval)}
    fields["status"] |= jnp.where(_settled(tally, interval, goal), 0, unfinished)
    return ReplicatedInterval(**fields, n=jnp.broadcast_to(tally.n, tally.streak.shape))


def _like(outputs: PyTree, result: ReplicatedInterval) -> PyTree[ReplicatedInterval]:
    leaves, structure = jax.tree.flatten(outputs)
    ends = np.cumsum([leaf.size for leaf in leaves])
    return structure.unflatten(
        jax.tree.map(
            lambda x, at=leaf, end=end: x[end - at.size : end].reshape(at.shape)[()], result
        )
        for leaf, end in zip(leaves, ends, strict=True)
    )


def _flat(outputs: PyTree, xp: Any) -> Any:
    leaves = [as_floats("A replication's output", x).ravel() for x in jax.tree.leaves(outputs)]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(
            "source must return the outputs of one replication: a number, an array or a dict "
            f"of them; got {outputs!r}."
        )
    return xp.concatenate(leaves)


@compiled
def _run_compiled(source: Callable[..., PyTree], key: PRNGKeyArray, goal: _Goal) -> PyTree:
    def replicate(number: Array) -> Array:
        return _flat(source(jax.random.fold_in(key, number)), jnp)

    def add(tally: _Tally, z: Array) -> tuple[_Tally, None]:
        added = _add(tally, z, goal)
        return jax.tree.map(lambda old, new: jnp.where(tally.done, old, new), tally, added), None

    def lanes(tally: _Tally) -> _Tally:
        return lax.scan(add, tally, jax.vmap(replicate)(tally.n + np.arange(_LANES, dtype="i4")))[0]

    row = jax.eval_shape(replicate, np.int32(0))
    tally = lax.while_loop(lambda tally: ~tally.done, lanes, _empty(row.size, row.dtype))
    result = _result(tally, goal, np.int32(Status.BUDGET_SPENT))
    return _like(jax.eval_shape(lambda: source(key)), result)


def _run_python(source: Any, goal: _Goal, progress: bool | None) -> PyTree:
    if in_transformation():
        raise TypeError("Inside jit, vmap or grad, source must be a JAX function, given key=.")
    if isinstance(source, str) or not (callable(source) or isinstance(source, Iterable)):
        raise TypeError(f"source must be a function or an iterator, got {source!r}.")
    tally, example, unfinished = _empty(1, np.float64), None, Status.BUDGET_SPENT

    def so_far() -> ReplicatedInterval:
        with precision_for(np.float64):
            return jax.tree.map(np.array, _result(tally, goal, np.int32(unfinished)))

    def progress_line() -> str:
        return precision_so_far(int(tally.n), "replications", so_far())

    with Progress(progress) as display:
        try:
            for outputs in map(source, itertools.count()) if callable(source) else source:
                outputs = jax.tree.map(np.array, outputs, is_leaf=lambda x: isinstance(x, list))
                z = _flat(outputs, np).astype(np.float64)
                if example is None:
                    tally, example = _empty(len(z), np.float64), outputs
                _check_alike(example, outputs)
                with precision_for(np.float64):
                    tally = _add(tally, z, goal)
                display.show(progress_line)
                if tally.done:
                    break
        except KeyboardInterrupt:
            unfinished = Status.INTERRUPTED
    return _like(np.zeros(()) if example is None else example, so_far())


def _check_alike(example: PyTree, outputs: PyTree) -> None:
    before, now = (jax.tree.map(np.shape, tree) for tree in (example, outputs))
    if before != now:
        raise ValueError(f"The shapes of the source's outputs changed from {before} to {now}.")
