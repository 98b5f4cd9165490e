import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxout._execution.stacks import map_series


def weighted_square(y, weight):
    return {"total": weight * jnp.sum(y**2), "ends": y[:2], "constant": 1.5}


def total(y, weight):
    return map_series(weighted_square, [y], weight)["total"]


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize(
    "shape",
    [(9,), (1, 9), (0, 9), (2, 3, 9), (7, 10_000), (3, 40_000), (301, 9_000), (5, 7, 70_000)],
)
def test_every_route_gives_each_row_its_own_answer(shape):
    y = normal(*shape)
    result = map_series(weighted_square, [y], np.float32(2))
    np.testing.assert_allclose(result["total"], 2 * (y**2).sum(-1), rtol=1e-4)
    np.testing.assert_array_equal(result["ends"], y[..., :2])
    np.testing.assert_array_equal(result["constant"], np.full(shape[:-1], 1.5))


def test_pieces_keep_float64_on_their_threads(x64):
    y = 1 + 1e-10 * normal(40, 60_000).astype(float)
    np.testing.assert_array_equal(map_series(weighted_square, [y], 1.0)["ends"], y[:, :2])


@pytest.mark.parametrize("inner", [(), (3,)])
@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_vmap_over_data_or_parameters(inner, axes):
    y, weight = normal(4, *inner, 20_000), np.arange(4, dtype=np.float32)
    y, weight = (v if axis == 0 else v[1] for v, axis in zip((y, weight), axes, strict=True))
    expected = jax.vmap(lambda y, w: w * jnp.sum(y**2, -1), axes)(y, weight)
    np.testing.assert_allclose(jax.jit(jax.vmap(total, axes))(y, weight), expected, rtol=1e-4)


def test_gradients_reach_data_parameters_and_closures():
    y = normal(5, 10_000)
    by_y, by_weight = jax.grad(lambda y, w: jax.vmap(total, (0, None))(y, w).sum(), (0, 1))(y, 3.0)
    np.testing.assert_allclose(by_y, 6 * y, rtol=1e-5)
    np.testing.assert_allclose(by_weight, (y**2).sum(), rtol=1e-4)
    through_closure = jax.grad(lambda c: map_series(lambda row: c**2 * row[0], [y]).sum())(2.0)
    np.testing.assert_allclose(through_closure, 4 * y[:, 0].sum(), rtol=1e-5)


def test_grad_of_vmap_with_outputs_that_ignore_the_mapped_argument():
    y = normal(9)

    def loss(weights):
        result = jax.vmap(lambda weight: map_series(weighted_square, [y], weight))(weights)
        return jnp.sum(result["total"] * result["ends"][:, 0] * result["constant"])

    expected = np.full(3, 1.5 * y[0] * (y**2).sum())
    np.testing.assert_allclose(jax.grad(loss)(jnp.ones(3)), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.hessian(loss)(jnp.ones(3)), np.zeros((3, 3)))
