"""The difference between two independent estimates whose intervals may be lopsided."""

import numpy as np

from jaxout._core import Interval, Status


def difference(first: Interval, second: Interval) -> Interval:
    """The first estimate less the second, for results that hold NumPy values.

    Each arm is the root sum of squares of the two arms that pull that way, which keeps the
    allowance for skewness. For symmetric intervals it is a little wider than Welch's.
    """
    a, b = first, second
    estimate = a.estimate - b.estimate
    below = np.hypot(a.estimate - a.lower, b.upper - b.estimate)
    above = np.hypot(a.upper - a.estimate, b.estimate - b.lower)
    std_error = np.hypot(a.std_error, b.std_error)
    with np.errstate(all="ignore"):
        dof = 1 / sum((part.std_error / std_error) ** 4 / part.dof for part in (a, b))
    # One system may well be deterministic; there is no error to estimate only if both are.
    status = (a.status | b.status) & ~np.int32(Status.NO_VARIATION) | a.status & b.status
    fields = estimate, estimate - below, estimate + above, (below + above) / 2, std_error, dof
    return Interval(*fields, status, confidence=a.confidence)  # pyright: ignore[reportArgumentType]
