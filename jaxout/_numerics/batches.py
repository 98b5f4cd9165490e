"""Means and sums over consecutive batches."""

from jaxtyping import Array, Float, Int

from jaxout._execution import cumsum, xp


def batch_means(y: Float[Array, "*series n"], size: int) -> Float[Array, "*series batches"]:
    """The mean of each whole batch; what is left over at the end is dropped."""
    batches = y.shape[-1] // size
    return y[..., : batches * size].reshape(*y.shape[:-1], batches, size).mean(axis=-1)


def sums_between(
    values: Float[Array, " n"], edges: Int[Array, "*sets edges"]
) -> Float[Array, "*sets edges-1"]:
    """The sum from each edge up to the next, for batches whose edges are traced or uneven.

    The running sum starts from the end, so that a wild start costs the later batches no digits.
    """
    tails = xp.append(cumsum(values[::-1])[::-1], xp.zeros(1, values.dtype))
    return -xp.diff(tails[xp.minimum(edges, len(values))])
