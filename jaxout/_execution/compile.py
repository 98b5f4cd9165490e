"""A jit that treats arrays as traced and all else as static, at a few microseconds a call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxout._core import ARRAY_TYPES, in_transformation, is_traced, usual_promotion

R = TypeVar("R")
# XLA prefers 256-bit vectors; where the CPU has wider ones, they speed up a tight loop.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


class _ByIdentity:
    """Lets an unhashable leaf, such as a NumPy polynomial, be part of a cache key."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


class Static(NamedTuple):
    """A pytree without its arrays."""

    structure: Any
    leaves: tuple[Any, ...]

    def join(self, arrays: list[Any]) -> Any:
        """Put the arrays back."""
        rest = iter(arrays)
        leaves = (next(rest) if leaf is None else leaf[1] for leaf in self.leaves)
        return self.structure.unflatten(
            x.value if isinstance(x, _ByIdentity) else x for x in leaves
        )


def split(tree: PyTree) -> tuple[list[Any], Static]:
    """The arrays of a pytree, and the hashable remainder."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = [], []
    for leaf in leaves:
        if isinstance(leaf, ARRAY_TYPES):
            # JAX remembers a NumPy array's float type by identity, across the x64 switch.
            arrays.append(leaf.view() if isinstance(leaf, np.ndarray) else leaf)
            others.append(None)
        else:
            # The type keeps 1, 1.0 and True apart.
            others.append((type(leaf), leaf if type(leaf).__hash__ else _ByIdentity(leaf)))
    return arrays, Static(structure, tuple(others))


def compiled(function: Callable[..., R], **jit_options: Any) -> Callable[..., R]:
    """Like `eqx.filter_jit`, for a function that returns arrays only."""

    def run(static: Static, arrays: list[Any]) -> Any:
        args, kwargs = static.join(arrays)
        with usual_promotion():
            return function(*args, **kwargs)

    run.__name__ = getattr(function, "__name__", "run")
    jitted = jax.jit(run, static_argnums=0, **jit_options)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> R:
        arrays, static = split((args, kwargs))
        return jitted(static, arrays)

    wrapper.__dict__["lower"] = lambda *args: jitted.lower(*split((args, {}))[::-1])
    return wrapper


def bytes_needed(function: Callable[..., object], *args: object) -> int:
    """The device memory that a `compiled` function takes with these arguments, by XLA's account."""
    memory = function.__dict__["lower"](*args).compile().memory_analysis()
    return memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes


def on_host_or_compiled(function: Callable[..., R]) -> Callable[..., R]:
    """NumPy needs no compilation; traced values get one program, and not one for each step."""
    as_one_program = compiled(function)
    return lambda *arguments: (as_one_program if is_traced(arguments) else function)(*arguments)


def check_on_host(name: str, cure: str = "Call it outside them.") -> None:
    """Raise inside a JAX transformation, for what Python has to drive."""
    if in_transformation():
        raise TypeError(f"{name} cannot run inside jit, vmap or grad. {cure}")
