"""The decorator that stands between a user's call and the numerical code."""

import contextlib
import contextvars
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxout._core.arrays import (
    ARRAY_TYPES,
    AnyArray,
    Data,
    as_floats,
    as_numbers,
    converter,
    is_frame,
    narrowed,
    time_last,
)
from jaxout._core.checks import axis_hint, is_traced
from jaxout._core.results import Flagged, Result
from jaxout._core.status import DataWarning, Status

P = ParamSpec("P")
R = TypeVar("R")

_PACKAGE = str(Path(__file__).parents[1])
_inside_boundary = contextvars.ContextVar("inside_boundary", default=False)


with jax.core.eval_context():
    _NO_TRACE = jax.extend.core.find_top_trace(())


def in_transformation() -> bool:
    """Whether jit, vmap, grad or the like is tracing the caller."""
    return jax.extend.core.find_top_trace(()) is not _NO_TRACE


def precision_for(*dtypes: DTypeLike) -> contextlib.AbstractContextManager[Any]:
    """Switch float64 on for a compiled call that needs it, and never inside traced code."""
    if any(dtype == np.float64 for dtype in dtypes) and not in_transformation():
        return jax.enable_x64(True)
    return contextlib.nullcontext()


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """A caller's strict rules for types and ranks are meant for the caller's own code."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def warn(message: str) -> None:
    """Issue a `DataWarning` that points at the user's line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def warn_if_flagged(output: PyTree, shape: tuple[int, ...] = ()) -> None:
    """Warn once for all the flags of all the results in `output`; never in a transformation."""
    if in_transformation():
        return
    messages, short = {}, False
    for result in jax.tree.leaves(output, is_leaf=lambda node: isinstance(node, Result)):
        if isinstance(result, Result) and (flags := _flags(result.status)):
            messages |= dict.fromkeys(result.messages())
            short = short or bool(flags & (Status.TOO_FEW | Status.TOO_SHORT))
    if messages:
        warn(" ".join(messages) + (axis_hint(shape) if short else ""))


def _flags(status: AnyArray) -> int:
    """All the flags that are set, of a status that this host can read."""
    if isinstance(status, jax.core.Tracer) or not getattr(status, "is_fully_addressable", True):
        return 0
    return int(np.bitwise_or.reduce(np.asarray(status), axis=None))


def _read_data(arguments: dict[str, Any], names: list[str], traced: bool) -> None:
    """Replace the named arguments by float arrays whose last axis is time."""
    has_axis, axis = "axis" in arguments, arguments.get("axis")
    first = arguments[names[0]] if names else None
    for name in names:
        value, is_clock = arguments[name], name == "times"
        array = as_numbers(name, value) if is_clock else as_floats(name, value)
        if is_clock and not is_traced(array) and (traced or array.dtype.kind != "f"):
            array = np.asarray(array)
        if has_axis:
            default = 0 if is_frame(value) or (is_clock and is_frame(first)) else -1
            # One row of times can serve a whole stack, whichever way that is turned.
            shared_row = name != names[0] and array.ndim == 1
            array = time_last(name, array, default if axis is None or shared_row else axis)
        arguments[name] = narrowed(name, array) if traced and not is_clock else array
    if has_axis:
        arguments["axis"] = -1


def boundary(
    *data: str, before: Callable[[dict[str, Any]], None] | None = None
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Give a function the library's conventions for arrays, precision and warnings.

    The arguments named in `data` reach the function as NumPy or JAX float arrays. If it has an
    `axis` parameter (default `None`: the last axis, or down the columns of a data frame), their
    time axis is moved last. The call runs with float64 on if they hold any, or if there are none.
    Array outputs become the kind of the first, and flagged results warn once. Inside a JAX
    transformation or another such function, outputs are left alone and nothing warns.

    One named `times` keeps its own type, since a clock's gaps need all its digits. `before` sees
    the arguments as they were given, and may replace some.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            if before:
                before(bound.arguments)
            names = [*data[:1], *(name for name in data[1:] if bound.arguments[name] is not None)]
            example = bound.arguments[names[0]] if names else _jax_float_in(args, kwargs)
            traced = in_transformation()
            _read_data(bound.arguments, names, traced)
            arrays = [bound.arguments[name] for name in names]
            outermost = not traced and not _inside_boundary.get()
            token = _inside_boundary.set(True)
            try:
                dtypes = [array.dtype for array in arrays] or [np.float64]
                with precision_for(*dtypes), usual_promotion():
                    output: Any = function(*bound.args, **bound.kwargs)
                    if outermost:
                        output = _handed_over(output, example, arrays[0].shape if arrays else ())
                    return cast(R, output.value if isinstance(output, Flagged) else output)
            finally:
                _inside_boundary.reset(token)

        return wrapper

    return decorate


def _jax_float_in(*trees: object) -> jax.Array | None:
    leaves = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    return next((leaf for leaf in leaves if eqx.is_inexact_array(leaf)), None)


def _handed_over(output: PyTree, example: Data, shape: tuple[int, ...]) -> Any:
    """The output as the example's kind of array, after a warning of its flags."""
    convert, (leaves, structure) = converter(example), jax.tree.flatten(output)
    converted = structure.unflatten(convert(x) if isinstance(x, ARRAY_TYPES) else x for x in leaves)
    # NumPy's values are the quicker to read.
    warn_if_flagged(converted if isinstance(example, np.ndarray) else output, shape)
    return converted
