import jax
import numpy as np
import pytest
from support.definitions import ar1

import jaxout as jo

RUNS = 200


def excess_error(estimator, process, stack):
    """The MSE of the automatic size over that of the best fixed one, on the same paths."""
    best = jo.theory.tune_batch_size(estimator, process, n=stack.shape[-1])
    automatic, fixed = ((e(stack) - process.variance_parameter) ** 2 for e in (estimator, best))
    return automatic.mean() / fixed.mean()


@pytest.fixture(scope="module")
def paths():
    return np.stack([ar1(20_000, 0.9, seed) for seed in range(RUNS)])


@pytest.mark.parametrize(
    "estimator", [jo.OverlappingBatchMeans(), jo.OverlappingArea(weight="f2")], ids=str
)
@pytest.mark.slow
def test_near_the_best_fixed_size_for_either_order_of_bias(estimator, paths):
    assert excess_error(estimator, jo.processes.AR1(0.9), paths) < 1.3


@pytest.mark.filterwarnings("ignore::jaxout.DataWarning")
def test_not_fooled_by_a_slow_component_under_noise():
    slow = np.stack([0.2 * ar1(20_000, 0.995, seed) for seed in range(RUNS)])
    noisy = slow + np.random.default_rng(RUNS).normal(size=slow.shape)
    # The lag-1 correlation is 0.04, so a rule that looked no further would find σ² near 1.
    shares = jo.OverlappingBatchMeans()(noisy) / (1 + 0.04 * 399)
    assert shares.min() > 0.2
    assert np.mean(shares) > 0.7


def test_a_random_walk_is_flagged_and_steady_output_is_not(paths):
    assert jo.mean_interval(paths, jo.OverlappingBatchMeans()).ok.all()
    with pytest.warns(jo.DataWarning, match="too short"):
        walks = jo.mean_interval(paths.cumsum(-1), jo.OverlappingBatchMeans())
    assert np.mean(walks.status == jo.Status.TOO_SHORT) > 0.85


def test_the_choice_has_no_gradient_but_the_estimate_has(x64):
    y = ar1(200)
    value, slope = jax.jit(jax.value_and_grad(jo.LagWindow()))(y)
    assert float(slope @ y) == pytest.approx(2 * float(value))  # Euler, for a quadratic form
