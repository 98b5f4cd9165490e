"""The difference between two independent estimates whose intervals may be lopsided."""

import numpy as np

from jaxout._core import Interval, flags_of_difference
from jaxout._execution import in_numpy
from jaxout._numerics import satterthwaite


def difference(first: Interval, second: Interval) -> Interval:
    """The first estimate less the second, for results that hold NumPy values.

    Each arm is the root sum of squares of the two arms that pull that way, which keeps the
    allowance for skewness. For symmetric intervals it is a little wider than Welch's.
    """
    a, b = first, second
    estimate = a.estimate - b.estimate
    below = np.hypot(a.estimate - a.lower, b.upper - b.estimate)
    above = np.hypot(a.upper - a.estimate, b.estimate - b.lower)
    errors, dofs = np.stack([a.std_error, b.std_error], -1), np.stack([a.dof, b.dof], -1)
    std_error, dof = in_numpy(satterthwaite, errors, dofs)
    status = flags_of_difference(a.status, b.status)
    fields = estimate, estimate - below, estimate + above, (below + above) / 2, std_error, dof
    return Interval(*fields, status, confidence=a.confidence)  # pyright: ignore[reportArgumentType]
