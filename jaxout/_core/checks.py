"""Checks on arguments, which raise at the call and name the cure."""

import contextlib
import numbers
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a tracer, and so has no value to look at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def check_number(name: str, value: object) -> float:
    """A real scalar that is known outside the compiled code."""
    if is_traced(value):
        raise TypeError(
            f"{name} must be a Python number, not a traced value. "
            "Close over it, or mark it static in jax.jit."
        )
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number, got {value!r}.")
    return float(array)


def check_probability(name: str, value: object) -> float:
    """A number strictly between 0 and 1."""
    number = check_number(name, value)
    if getattr(value, "dtype", None) == np.float32:
        number = float(str(np.float32(number)))  # 0.9, not 0.89999998
    if not 0 < number < 1:
        hint = f" For {number:g}%, pass {number / 100:g}." if 1 < number < 100 else ""
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {number:g}.{hint}")
    return number


def check_positive(name: str, value: object) -> float:
    """A finite number above zero."""
    number = check_number(name, value)
    if not 0 < number < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {number:g}.")
    return number


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """A whole number. A float such as 1e6 is taken when it is whole."""
    number = check_number(name, value)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, got {number:g}.")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number:g}.")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def check_target(half_width: float | None, relative: float | None) -> tuple[float, float]:
    """The absolute and the relative half-width asked for; zero stands for one not given."""
    return (
        0.0 if half_width is None else check_positive("half_width", half_width),
        0.0 if relative is None else check_positive("relative", relative),
    )


def require_target(half_width: float | None, relative: float | None) -> tuple[float, float]:
    """The absolute and relative half-width, of which one at least must be given."""
    if half_width is None and relative is None:
        raise TypeError("Give a target: half_width=, relative=, or both.")
    return check_target(half_width, relative)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_key(key: Any) -> jax.Array:
    """One typed random key. A raw `jax.random.PRNGKey` is wrapped."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key) if dtype == np.uint32 and key.ndim else None
    if dtype is None or key is None:
        raise TypeError("key must be a JAX random key, such as jax.random.key(0).")
    if key.shape:
        raise ValueError(f"key must be one key, got shape {key.shape}. Use jax.vmap for several.")
    return key


def as_pytree(name: str, function: object) -> Callable[..., Any]:
    """A user's function as a pytree with no leaf but its own arrays, so `jax.jit` can take it."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}.")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    return jax.tree_util.Partial(function) if is_leaf else function


@contextlib.contextmanager
def traceable(name: str, other_cure: str = "") -> Iterator[None]:
    """Name the cure if a user's function, called inside, cannot take JAX's traced arrays."""
    try:
        yield
    except (jax.errors.JAXTypeError, ValueError) as error:
        if isinstance(error, ValueError) and "truth value" not in str(error):
            raise
        raise TypeError(
            f"JAX cannot trace {name}: write it with jax.numpy, and jnp.where for any `if`"
            f"{other_cure}."
        ) from error


def axis_hint(shape: tuple[int, ...]) -> str:
    """A sentence for a stack that is probably the wrong way round, else nothing."""
    if len(shape) == 2 and shape[1] <= 10 and shape[0] > 3 * shape[1]:
        return (
            f" The array has shape {shape} and time is the last axis; "
            "if each column is a series, pass axis=0."
        )
    return ""


def check_times(times: tuple[int, ...], y: tuple[int, ...]) -> None:
    """Raise unless times of the one shape can go with values of the other."""
    if times[-1] - y[-1] not in (0, 1) or times[:-1] not in ((), y[:-1]):
        raise ValueError(
            f"times must hold {y[-1]} or {y[-1] + 1} values for each series, or one such row for "
            f"all, so that y[i] holds from times[i] to times[i + 1]; got shape {times} for y of "
            f"shape {y}."
        )
