import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxout as jo
from jaxout import Status
from jaxout.processes import AR1, MM1

KEY = jax.random.key(0)


@pytest.mark.slow
def test_the_rate_on_ar1_is_phi_to_the_power():
    phis = jnp.array([-0.5, 0.01, 0.9, 0.99])
    for power in (0.5, 2):
        result = jax.vmap(
            lambda phi, power=power: jo.gmcc(AR1(phi), key=KEY, power=power, pairs=1024)
        )(phis)
        assert result.holds.all()
        assert_allclose(result.rate, np.abs(phis) ** power, 1e-3)


@pytest.mark.parametrize("rho", [0.5, 0.8, 1.05, 1.5])
def test_a_queue_contracts_unless_it_is_overloaded(rho):
    result = jo.gmcc(MM1(rho, start=0.0), key=KEY)
    assert (result.holds, result.fails) == (rho < 1, rho > 1)
    if rho < 1:
        # The rate tends to 4ρ/(1 + ρ)² from below, and most pairs have merged where it is fitted.
        assert 1 < np.log(result.rate) / np.log(4 * rho / (1 + rho) ** 2) < 2


@pytest.fixture(scope="module")
def zoo():
    """One model whose outputs forget in many ways."""

    def step(state, key):
        noise, (u, v) = jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1), (2,))
        renews = state["left"] <= 1
        state = {
            "ar": state["ar"] * jnp.array([0.9, 0.9999, 1]) + noise,
            "left": jnp.where(renews, jnp.ceil((1 - u) ** -0.4 - 1), state["left"] - 1),
            "held": jnp.where(renews, v, state["held"]),
            "coin": jnp.where(u < 0.05, v < 0.5, state["coin"]),
            "time": state["time"] + 1,
        }
        ar, slow, walk = state["ar"]
        return state, {
            "units": ar * jnp.array([1, 1e-25, 1e25]),
            "offset": 1e3 + ar,
            "slow": slow,
            "walk": walk,
            "hidden walk": ar + 0.01 * walk,
            "pareto": state["held"],
            "coin": state["coin"],
            "noise": noise,
            "constant": 1.0,
            "trend": ar + 0.01 * state["time"],
            "broken": jnp.log(ar),
        }

    start = {"ar": jnp.zeros(3), "left": 0.0, "held": 0.0, "coin": False, "time": 0}
    with pytest.warns(jo.DataWarning):
        return jo.gmcc(jo.Model(lambda key: start, step), key=KEY, horizon=256)


@pytest.mark.slow
def test_the_curve_and_its_fit_match_the_closed_form(zoo):
    result = jax.tree.map(lambda field: field[0], zoo["units"])
    constant = 2 / np.sqrt(np.pi * (1 - 0.81))
    error = constant * np.sqrt((np.pi / 2 - 1) / 8192)
    assert_allclose(result.moments[:60] / 0.9 ** result.lags[:60], constant, atol=3 * error)
    assert_allclose(result.std_errors[0], error, 0.05)
    assert_allclose(result.constant, constant, atol=3 * error)
    assert_allclose(result.constant_upper - result.constant, 2.04 * error, 0.4)
    assert result.warmup == np.ceil(np.log(0.01) / np.log(0.9))
    assert "holds" in str(result)


def test_neither_units_nor_rounding_bias_the_rate(zoo):
    assert zoo["units"].holds.all()
    assert zoo["offset"].holds
    assert_allclose([*zoo["units"].rate, zoo["offset"].rate], 0.9, 1e-3)


def test_merged_pairs_do_not_bias_the_rate(zoo):
    coin = zoo["coin"]
    assert coin.holds
    assert abs(coin.rate - 0.95) < 0.75 * (coin.upper - coin.lower) < 0.015


def test_verdicts(zoo):
    assert all(zoo[name].fails for name in ("walk", "hidden walk", "pareto"))
    assert "undecided" in str(zoo["slow"])
    assert (zoo["noise"].holds, zoo["noise"].rate, zoo["noise"].warmup) == (True, 0, 1)


def test_flags_leave_it_undecided(zoo):
    flags = {
        "constant": Status.NO_VARIATION,
        "trend": Status.NOT_STEADY,
        "broken": Status.NOT_FINITE,
    }
    for name, flag in flags.items():
        assert (zoo[name].status, zoo[name].holds, zoo[name].fails) == (flag, False, False)
        assert "Caution" in str(zoo[name])


def test_wrong_arguments_raise():
    with pytest.raises(ValueError, match="power"):
        jo.gmcc(AR1(0.5), key=KEY, power=0)
    with pytest.raises(TypeError, match="Model"):
        jo.gmcc(np.zeros(100), key=KEY)
