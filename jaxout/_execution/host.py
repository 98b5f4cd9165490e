"""Code that runs in Python, and not inside a compiled program."""

from collections.abc import Callable
from typing import TypeVar

from jaxout._core import in_transformation, is_traced
from jaxout._execution.compile import compiled

R = TypeVar("R")


def on_host_or_compiled(function: Callable[..., R]) -> Callable[..., R]:
    """NumPy needs no compilation; traced values get one program, and not one for each step."""
    as_one_program = compiled(function)
    return lambda *arguments: (as_one_program if is_traced(arguments) else function)(*arguments)


def check_on_host(name: str) -> None:
    """Raise inside a JAX transformation."""
    if in_transformation():
        raise TypeError(f"{name} drives its own compiled calls: call it outside jit, vmap or grad.")
