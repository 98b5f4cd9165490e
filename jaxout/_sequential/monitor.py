"""One procedure applied to every scalar of a pytree of outputs."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxout._automatic import Analysis
from jaxout._core import Status, flag_if
from jaxout._sequential.procedure import Procedure, Target

# Observations reach a procedure in chunks of at most this many.
CHUNK = 8192


class Request(eqx.Module):
    """What `run_until` was asked for, apart from the source."""

    procedure: Procedure
    half_width: PyTree
    relative: PyTree
    confidence: float = eqx.field(static=True)
    min_n: int = eqx.field(static=True)
    max_n: int = eqx.field(static=True)

    @property
    def first_n(self) -> int:
        return min(max(self.min_n, self.procedure.first_n), self.max_n)


class Layout(NamedTuple):
    """The structure and shapes of the outputs, which a monitor sees as one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, stacked: PyTree) -> "Layout":
        """The layout of outputs that are stacked with time first."""
        leaves, structure = jax.tree.flatten(stacked)
        if not sum(math.prod(leaf.shape[1:]) for leaf in leaves):
            raise ValueError("The source has no output to analyse.")
        return cls(structure, tuple(tuple(leaf.shape[1:]) for leaf in leaves))

    def vector(self, name: str, bounds: PyTree, dtype: Any) -> Float[Array, " outputs"]:
        """An entry for each output, from one number or from a pytree like the outputs."""
        alike = jax.tree.structure(bounds) == self.structure
        each = jax.tree.leaves(bounds) if alike else [bounds] * len(self.shapes)
        try:
            pairs = zip(each, self.shapes, strict=True)
            parts = [jnp.broadcast_to(jnp.asarray(bound, dtype), shape) for bound, shape in pairs]
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must be one number, or a pytree like the outputs: {self.structure}."
            ) from None
        return jnp.concatenate([part.ravel() for part in parts])

    def results(self, result: Analysis) -> PyTree[Analysis]:
        """A result for each leaf of the outputs."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return self.structure.unflatten(
            jax.tree.map(lambda x, at=slice(a, b), shape=shape: x[at].reshape(shape), result)
            for a, b, shape in zip([0, *ends], ends, self.shapes, strict=False)
        )


class Monitor(eqx.Module):
    """A procedure with its state and target for each output, along a leading axis."""

    procedure: Procedure
    states: PyTree
    targets: Target
    confidence: float = eqx.field(static=True)

    @classmethod
    def start(cls, request: Request, layout: Layout, dtype: Any) -> "Monitor":
        """The monitor before any observation."""
        targets = Target(
            *(layout.vector(name, getattr(request, name), dtype) for name in Target._fields)
        )
        states = jax.vmap(lambda _: request.procedure.start(dtype, request.max_n))(targets)
        return cls(request.procedure, states, targets, request.confidence)

    def at(self, states: PyTree) -> "Monitor":
        """The same monitor with other states."""
        return dataclasses.replace(self, states=states)

    def _each(self, function: Any, *stacks: PyTree) -> Any:
        if len(self.targets.relative) > 1:
            return jax.vmap(function)(*stacks)
        # Without vmap, a procedure's branches stay branches.
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))

    def observe(self, y: Float[ArrayLike, "outputs chunk"], count: Int[ArrayLike, ""]) -> "Monitor":
        """Take in the first `count` columns."""
        observe = self.procedure.observe
        states = self._each(
            lambda state, row: observe(state, row, jnp.asarray(count)), self.states, y
        )
        return self.at(states)

    def decide(self, count_type: Any) -> tuple["Monitor", Analysis, Float[Array, ""]]:
        """The result if the run ended here, and the observations wanted in all: zero to stop."""
        states, result, wanted = self._each(
            lambda state, target: self.procedure.decide(state, target, self.confidence, count_type),
            self.states,
            self.targets,
        )
        status = result.status | flag_if(wanted > 0, Status.BUDGET_SPENT)
        result = dataclasses.replace(result, status=status)
        return self.at(states), result, jnp.max(wanted)
