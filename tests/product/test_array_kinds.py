"""Any array in, the same kind out."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support.calls import CALLS, waits

import jaxout as jo

pytestmark = pytest.mark.filterwarnings("ignore::jaxout.DataWarning")

Y = np.stack([waits(512, seed) for seed in (0, 1)])
NAMES = [
    "OverlappingArea",
    "analyze",
    "autocorrelation",
    "replications.mean_interval",
    "warmup.cusum",
]


class Foreign:
    """An array of another library, which offers nothing but DLPack."""

    def __init__(self, values):
        self.values = values

    def __dlpack__(self, **options):
        return self.values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.values.__dlpack_device__()

    def __array_namespace__(self):
        return Foreign

    @staticmethod
    def from_dlpack(array):
        return Foreign(np.from_dlpack(array))


def answer(name, y):
    return CALLS[name].answer(CALLS[name].function(y))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("library", [pd, pl])
def test_a_frames_columns_are_series_and_give_numpy(name, library):
    actual = answer(name, library.DataFrame({"a": Y[0], "b": Y[1]}))
    assert type(actual) is np.ndarray
    np.testing.assert_allclose(actual, answer(name, Y), rtol=1e-12)
    np.testing.assert_allclose(answer(name, library.Series(Y[1])), actual[1], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_a_dlpack_array_comes_back_as_its_own_kind(name):
    actual = answer(name, Foreign(Y))
    assert isinstance(actual, Foreign)
    assert actual.values.dtype == np.float64
    np.testing.assert_allclose(actual.values, answer(name, Y), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_pytorch(name):
    torch = pytest.importorskip("torch")
    result = CALLS[name].function(torch.tensor(Y.T, requires_grad=True).T)
    actual = CALLS[name].answer(result)
    assert actual.dtype == torch.float64
    np.testing.assert_allclose(actual.numpy(), answer(name, Y), rtol=1e-9, atol=1e-12)
    assert str(result)


def test_a_memory_mapped_stack_is_read_in_pieces(tmp_path, monkeypatch):
    from jaxout._execution import compile, threads

    stack = np.random.default_rng(0).normal(size=(250, 20_001))
    np.save(tmp_path / "stack.npy", stack)
    largest, split = [0], compile.split

    def watched(tree):
        largest.append(max(np.size(leaf) for leaf in jax.tree.leaves(tree)))
        return split(tree)

    monkeypatch.setattr(compile, "split", watched)
    result = jo.mean_interval(np.load(tmp_path / "stack.npy", mmap_mode="r"), jo.BatchMeans(1))
    np.testing.assert_allclose(result.std_error, stack.std(1, ddof=1) / 20_001**0.5, rtol=1e-9)
    assert 20_001 < max(largest) <= 1.01 * threads.VALUES_PER_CALL


def test_no_global_setting_changes():
    before = dict(jax.config.values)
    jo.analyze(Y)
    assert dict(jax.config.values) == before


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("y", [Y[0, ::2], Y[0, ::-1], read_only(Y[0].copy())])
def test_a_strided_or_read_only_dlpack_array_is_read(y):
    result = jo.replications.mean_interval(Foreign(y))
    assert result.estimate.values == pytest.approx(y.mean(), rel=1e-12)


def test_a_dlpack_array_that_cannot_be_read_is_refused_in_words():
    with pytest.raises(TypeError, match="could not be read by DLPack"):
        jo.analyze(Foreign(np.array(["a", "b"])))
