"""The error of the mean of several replications, and whether they agree."""

from jaxtyping import Array, Bool, Float, Int

from jaxout._automatic.spectrum import Precision, precision_of_mean
from jaxout._execution import stop_gradient, xp
from jaxout._numerics import Blocks, combine, ratio, root

# An F ratio is significant when it is this many normal deviates out.
_SIGNIFICANT = 3.5
# A drift that the runs share shows in this many of their slowest components.
_DRIFT_ORDERS = 2


def pooled_precision(
    components: Float[Array, "runs orders"],
    count: Int[Array, ""],
    length: Float[Array, ""],
    tables: Blocks,
    whole: Blocks,
) -> tuple[Precision, Float[Array, ""], Bool[Array, ""]]:
    """The precision, how many of the longest run the runs amount to, and whether they are unsteady.

    The spread of the runs' means joins the estimate from within them, or replaces it if the runs
    disagree.
    """
    means = combine(tables)
    runs = stop_gradient(xp.maximum(ratio(whole.weight, xp.max(means.weight)), 1))
    within = precision_of_mean(components, count, length, runs)
    variance = within.std_error**2

    dof = xp.maximum(xp.sum(means.weight != 0) - 1, 0).astype(variance.dtype)
    deviations = ratio(means.minus(whole), whole.spread)
    between = ratio(xp.sum(ratio(means.weight, whole.weight) * deviations**2), dof)
    disagree = (dof > 0) & _significant(between / variance, dof, 2 * within.dof)
    shared = xp.mean(components[:, :_DRIFT_ORDERS].sum(axis=0) ** 2)
    drift = (dof > 0) & _significant(shared / variance, _DRIFT_ORDERS, 2 * within.dof)

    within_dof = xp.where(disagree, 0, within.dof)
    pooled = ratio(dof * between + within_dof * variance, dof + within_dof)
    return within._replace(std_error=root(pooled), dof=dof + within_dof), runs, disagree | drift


def _significant(f: Array, upper_dof: Array | int, lower_dof: Array) -> Bool[Array, ""]:
    """By Paulson's approximation: the cube root of an F ratio is close to normal."""
    cube_root = xp.cbrt(stop_gradient(f))
    a, b = 2 / 9 / upper_dof, 2 / 9 / lower_dof
    return (1 - b) - (1 - a) / cube_root > _SIGNIFICANT * xp.sqrt(b + a / cube_root**2)
