"""One tile of replications: their paths, and every entry's outcome on each."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxout._core import DataWarning, is_traced
from jaxout._estimators import BatchEstimator, Fitted, assess_while_generating, fit
from jaxout._execution import compiled, map_rows
from jaxout._numerics import folded_keys
from jaxout._study.entries import Entry, Outcome, outcome_of
from jaxout.processes import Process

_STEPS = 512  # of noise drawn at once for a stored path


@dataclasses.dataclass(frozen=True)
class Routes:
    """Which entries, by position, take which path. The fast ones are grouped by batch size."""

    fast: tuple[tuple[int, ...], ...]
    stored: tuple[int, ...]
    host: tuple[int, ...]
    fits: dict[int, Fitted] = dataclasses.field(compare=False)
    # The fits are compiled in as constants, so a new weight must be a new cache entry.
    fingerprint: tuple[bytes, ...]

    def rows_held(self, n: int) -> int:
        """About how many values of each path are in memory at once."""
        fast = max((4 * fitted.layout.form.m for fitted in self.fits.values()), default=1)
        return max(fast, n if self.stored or self.host else 1)


def _fitted(method: Any, n: int, dtype: Any) -> Fitted | None:
    if not isinstance(method, BatchEstimator) or not isinstance(method.batch_size, int):
        return None
    layout = method._layout(n, method.batch_size)
    return None if is_traced(vars(layout.form)) or n >= 2**30 else fit(layout, dtype)


def choose_routes(entries: list[Entry], n: int, dtype: Any, on_cpu: bool) -> Routes:
    """An accelerator wants whole paths and no long loop of small steps, so it stores them."""
    tried = {i: _fitted(entry.method, n, dtype) for i, entry in enumerate(entries) if on_cpu}
    fits = {i: fitted for i, fitted in tried.items() if fitted is not None}
    groups: dict[int, list[int]] = {}
    for i, fitted in fits.items():
        groups.setdefault(fitted.layout.form.m, []).append(i)
    rest = [i for i in range(len(entries)) if i not in fits]
    stored = tuple(i for i in rest if entries[i].is_traceable(n, dtype))
    host = tuple(i for i in rest if i not in stored)
    arrays = [f.layout.form.weights for f in fits.values()]
    arrays += [polynomial.coef for f in fits.values() for polynomial in f.filters]
    fingerprint = tuple(np.asarray(array).tobytes() for array in arrays)
    return Routes(tuple(map(tuple, groups.values())), stored, host, fits, fingerprint)


def output_type(process: Process, key: PRNGKeyArray) -> Any:
    """The float type of the study's paths."""
    output = jax.eval_shape(lambda: process.sample(key, 1))
    if getattr(output, "shape", None) != (1,):
        raise ValueError("A study needs a process whose output is one number at each step.")
    return output.dtype if output.dtype in (np.float32, np.float64) else jnp.result_type(float)


def _paths(process: Process, keys: PRNGKeyArray, n: int, dtype: Any) -> Float[Array, "lanes n"]:
    state, noise_keys = process._begin(keys)
    pieces = -(-n // _STEPS)
    steps = -(-n // (2 * pieces)) * 2
    _, paths = lax.scan(
        lambda state, first: process._advance(state, noise_keys, steps, first),
        state,
        jnp.arange(pieces, dtype=np.uint32) * np.uint32(steps),
    )
    return paths.reshape(-1, len(keys))[:n].T.astype(dtype)


def _typed(outcome: Outcome, lanes: int, dtype: Any) -> Outcome:
    types = Outcome(*[dtype] * 7, status=np.int32)
    return jax.tree.map(
        lambda v, to: jnp.broadcast_to(jnp.asarray(v, to), (lanes,)), outcome, types
    )


def on_device(
    process: Process,
    entries: list[Entry],
    routes: Routes,
    key: PRNGKeyArray,
    indices: UInt32[Array, " lanes"],
    n: int,
    dtype: Any,
) -> dict[int, Outcome]:
    """The outcomes of the compiled entries, by position."""
    keys, outcomes = folded_keys(key, indices), {}
    for group in routes.fast:
        assessments = assess_while_generating(process, keys, [routes.fits[i] for i in group], dtype)
        for i, assessment in zip(group, assessments, strict=True):
            outcomes[i] = entries[i].of_assessment(assessment, n)
    if routes.stored:
        paths = _paths(process, keys, n, dtype)
        outcomes |= map_rows(lambda y: {i: entries[i].of_series(y) for i in routes.stored}, paths)
    return {i: _typed(outcome, len(indices), dtype) for i, outcome in outcomes.items()}


@compiled
def _paths_of(process: Process, key: PRNGKeyArray, indices: Array, n: int, dtype: Any) -> Array:
    return _paths(process, folded_keys(key, indices), n, dtype)


def on_host(
    process: Process,
    entry: Entry,
    key: PRNGKeyArray,
    indices: np.ndarray,
    wanted: int,
    n: int,
    dtype: Any,
) -> Outcome:
    """An entry that cannot be compiled, on the first `wanted` of `indices`; the rest is NaN."""
    values = np.full((len(Outcome._fields), len(indices)), np.nan)
    paths = None if entry.is_sequential else np.asarray(_paths_of(process, key, indices, n, dtype))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # flags are counted
        for lane, index in enumerate(indices[:wanted]):
            if paths is not None:
                values[:, lane] = entry.of_series(paths[lane].copy())
                continue
            result = entry.method._replicate(
                process, jax.random.fold_in(key, index), confidence=entry.confidence, max_n=n
            )
            values[:, lane] = outcome_of(result, n)
    return Outcome(*values[:-1].astype(dtype), status=np.nan_to_num(values[-1]).astype(np.int32))
