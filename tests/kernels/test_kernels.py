import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.definitions import NAMES, ar1, batch_matrix, estimate, kernel

import jaxout as jo


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("m", [2, 7, 40])
def test_matrix_equals_the_definition(name, m):
    np.testing.assert_allclose(kernel(name).matrix(m), batch_matrix(name, m), atol=1e-10)


@pytest.mark.parametrize(
    ("name", "bias"),
    [("means", 1), ("f0", 3), ("f2", 0), ("cos1", 0), ("g0", 5), ("g2", 0), ("g4", 0), ("g6", 0)],
)
def test_first_order_bias_of_the_table(name, bias):
    # MA(1) with R_0 = 2 and R_1 = 1 has σ² = 4 and γ = −2.
    m = 2000
    q = kernel(name).matrix(m)
    expectation = 2 * np.trace(q) + 2 * np.trace(q, 1)
    assert (expectation - 4) * m / -2 == pytest.approx(bias, abs=0.1)


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("f0", jo.kernels.Area(lambda t: math.sqrt(12))),
        ("cos1", jo.kernels.Area(lambda t: 8**0.5 * math.pi * math.cos(2 * math.pi * t))),
        ("cos1", jo.kernels.Area(lambda t: 8**0.5 * jnp.pi * jnp.cos(2 * jnp.pi * t))),
        ("g2", jo.kernels.CramerVonMises(np.polynomial.Polynomial([-24, 150, -150]))),
        (
            "exact",
            jo.kernels.Custom(
                lambda i, j, m: 12 / (m**3 - m) * ((m + 1) / 2 - i) * ((m + 1) / 2 - j)
            ),
        ),
        ("g4", jo.kernels.Custom(lambda i, j, m: batch_matrix("g4", m)[i - 1, j - 1])),
        ("means", jo.kernels.Custom(lambda i, j, m: 1 / m)),
    ],
)
def test_a_users_own_kernel_gives_the_same_estimate_and_dof(name, own):
    y = ar1(300)
    result = jo.variance_parameter_interval(y, jo.QuadraticForm(own, 30, 2))
    assert result.estimate == pytest.approx(estimate(name, y, 30, 2), rel=1e-9)
    built_in = jo.QuadraticForm(kernel(name), 30, 2)._batching(300, 30)
    assert result.dof == pytest.approx(built_in.dof(), rel=1e-9)


def test_a_weight_need_not_exist_at_the_ends():
    anderson_darling = jo.kernels.CramerVonMises(lambda t: 1 / (t * (1 - t)))
    assert np.trace(anderson_darling.matrix(10)) == pytest.approx(0.9)


def test_a_weight_that_does_not_estimate_the_variance_parameter_warns():
    with pytest.warns(UserWarning, match=r"0.08333 σ². Divide it by 0.28867"):
        jo.Area(10, lambda t: 1.0)
    with pytest.warns(UserWarning, match="2 σ²"):
        jo.CramerVonMises(10, lambda t: 12.0)


def test_gradients_reach_a_kernels_coefficients(x64):
    y = jnp.asarray(ar1(60))
    for name, power, make in [
        ("f0", 2, lambda c: jo.kernels.Area(lambda t: c * 12**0.5)),
        ("g0", 1, lambda c: jo.kernels.CramerVonMises(lambda t: c * 6)),
        ("g0", 1, lambda c: jo.kernels.Custom(lambda i, j, m: c * batch_matrix("g0", m))),
    ]:
        slope = jax.jit(jax.grad(lambda c, make=make: jo.QuadraticForm(make(c), 6, 1)(y)))(1.0)
        assert slope == pytest.approx(power * estimate(name, y, 6, 1), rel=1e-9)
