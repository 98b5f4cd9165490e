"""What every result shares, and the interval."""

import html
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxout._core.arrays import Data
from jaxout._core.checks import is_traced
from jaxout._core.rounding import percent, rounded
from jaxout._core.status import MESSAGES, Status, describe

_MOST_SERIES_PRINTED = 12


def flag_if(condition: ArrayLike, flag: Status) -> Int[Array, "..."]:
    """`flag` where the condition holds and zero elsewhere; combine several with `|`."""
    return (condition != 0) * np.int32(flag)  # pyright: ignore[reportReturnType]


def flags_of_difference(a: Int[Array, "..."], b: Int[Array, "..."]) -> Int[Array, "..."]:
    """Both statuses. One system may well be deterministic, so no variation counts only in both."""
    return (a | b) & ~np.int32(Status.NO_VARIATION) | a & b


def as_numpy(value: Data) -> np.ndarray:
    """The values of any kind of array, for printing."""
    if hasattr(value, "cpu"):
        value = value.cpu()
    return np.asarray(value.get() if hasattr(value, "get") else value)


class Result(eqx.Module):
    """A pytree of answers with a `status` for each series. Subclasses word `_report`."""

    status: eqx.AbstractVar[Int[Array, "*series"]]

    # Equinox makes a pytree of each method that is looked up, which takes longer than a report.
    __getattribute__ = object.__getattribute__

    @property
    def ok(self) -> Bool[Array, "*series"]:
        """Whether no flag is set."""
        return self.status == 0

    def messages(self) -> list[str]:
        """The flags in plain words. For a stack, each says which series it concerns."""
        if is_traced(self.status):
            raise TypeError("messages() needs values: call it outside jit, vmap or grad.")
        status = as_numpy(self.status)
        if status.ndim == 0:
            return self._messages()
        places = {flag: np.argwhere(status & flag) for flag in Status}
        return [f"{_which(at, status.size)}: {MESSAGES[f]}" for f, at in places.items() if len(at)]

    def _messages(self) -> list[str]:
        """The messages of a single series."""
        return describe(int(self.status))

    def _report(self) -> str:
        """A single series' answer in plain words, without the messages."""
        return repr(self)

    def _series(self, index: tuple[int, ...]) -> Self:
        """One series of a stack, with NumPy values."""
        shape = tuple(np.shape(self.status))

        def pick(leaf: Any) -> Any:
            if not hasattr(leaf, "shape"):
                return leaf
            return as_numpy(leaf)[index if tuple(leaf.shape[: len(shape)]) == shape else ()]

        return jax.tree.map(pick, self)

    def __str__(self) -> str:
        # JAX also builds results whose leaves are shapes or axis numbers.
        if is_traced(self) or not hasattr(self.status, "__array__"):
            return repr(self)
        shape = tuple(np.shape(self.status))
        count = int(np.prod(shape))
        lines = []
        for position in range(min(count, _MOST_SERIES_PRINTED)):
            index = tuple(int(i) for i in np.unravel_index(position, shape))
            label = f"{list(index)} " if shape else ""
            report = self._series(index)._report()
            lines.append(label + report.replace("\n", "\n" + " " * len(label)))
        if count > _MOST_SERIES_PRINTED:
            lines.append(f"... and {count - _MOST_SERIES_PRINTED:,} more series")
        return "\n".join([*lines, *(f"Caution: {message}" for message in self.messages())])

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(str(self))}</pre>'


def _which(places: np.ndarray, total: int) -> str:
    names = [str(place[0] if len(place) == 1 else tuple(place)) for place in places[:5].tolist()]
    more = ", ..." if len(places) > 5 else ""
    return f"Series {', '.join(names)}{more} ({len(places):,} of {total:,})"


class Flagged(Result):
    """Values that `boundary` returns bare, once their flags have warned."""

    value: Any
    status: Int[Array, "*series"]


class Interval(Result):
    """A point estimate and its confidence interval, one for each series.

    Attributes:
        estimate: The point estimate.
        lower, upper: The ends of the interval, which need not be symmetric.
        half_width: Half its length, kept apart so that a large estimate cannot round it away.
        std_error: The standard error of the estimate.
        dof: The degrees of freedom of the quantile used; infinite for a normal one.
        status: The `Status` flags.
        confidence: The nominal coverage.
    """

    estimate: Float[Array, "*series"]
    lower: Float[Array, "*series"]
    upper: Float[Array, "*series"]
    half_width: Float[Array, "*series"]
    std_error: Float[Array, "*series"]
    dof: Float[Array, "*series"]
    status: Int[Array, "*series"]
    confidence: float = eqx.field(static=True)

    def _report(self) -> str:
        error = float(self.half_width)
        estimate, lower, upper = (
            rounded(float(value), error) for value in (self.estimate, self.lower, self.upper)
        )
        return f"{estimate}, {percent(self.confidence)} interval [{lower}, {upper}]"
