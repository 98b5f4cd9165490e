"""A path as one primitive, with its own rules for `vmap` and for derivatives.

`vmap` adds a lane axis, so that the noise held at once does not grow with it. Derivatives are
those of the step as it was written, with its custom rules. `custom_vmap` inside `custom_jvp` would
not do: `grad` of `vmap` would batch the derivative, which fails for a step with a `custom_vjp`.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxout.processes._bulk.path import Path, as_written, in_bulk

_PATH = Primitive("jaxout_path")
_PATH.multiple_results = True


def run_path(path: Path, rank: int, *values: Array) -> Sequence[Array]:
    """The path's results, for values with `rank` lane axes."""
    try:
        body = jax.make_jaxpr(functools.partial(in_bulk, path, rank))(*values)
    except Exception:  # such as lanes that are sharded by hand
        return as_written(path, rank, *values)
    return _PATH.bind(*values, body=body, path=path, rank=rank)


def _evaluate(*values: Array, body: ClosedJaxpr, **_: object) -> Sequence[Array]:
    return jaxpr_as_fun(body)(*values)


def _add_lanes(
    values: Sequence[Array], axes: Sequence[int | None], *, path: Path, rank: int, **_: object
) -> tuple[Sequence[Array], list[int]]:
    pairs = zip(values, axes, strict=True)
    lanes = (jnp.expand_dims(x, -1) if at is None else jnp.moveaxis(x, at, -1) for x, at in pairs)
    results = run_path(path, rank + 1, *lanes)
    return results, [result.ndim - 1 for result in results]


def _derivative(
    values: Sequence[Array], tangents: Sequence[Array], *, path: Path, rank: int, **_: object
) -> tuple[list[Array], list[Array]]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*moved: Array) -> list[Array]:
        given = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
        return as_written(path, rank, *given.values())

    return jax.jvp(of_moving, [values[i] for i in moving], [tangents[i] for i in moving])


_PATH.def_impl(_evaluate)
_PATH.def_abstract_eval(lambda *_, body, **__: body.out_avals)
mlir.register_lowering(_PATH, mlir.lower_fun(_evaluate, multiple_results=True))
batching.primitive_batchers[_PATH] = _add_lanes
ad.primitive_jvps[_PATH] = _derivative
