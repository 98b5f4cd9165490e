"""Paths that advance side by side, shared among the cores or the devices."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax

from jaxout._core import in_transformation
from jaxout._execution.placement import chosen_device, is_cpu
from jaxout._execution.threads import cores, with_callers_settings

R = TypeVar("R")

# On a CPU, fewer lanes leave its vectors empty, and more do not stay in a core's cache.
_FEWEST_LANES, _MOST_LANES = 8, 256
# Steps of all lanes between two returns to the host: milliseconds for a plain model.
_STEPS_ON_CPU, _STEPS_ON_ACCELERATOR = 1 << 22, 1 << 28


class Shares(NamedTuple):
    """`count` shares of `rows` each. With no `devices`, there is one, inside traced code."""

    count: int
    rows: int
    devices: Sequence[jax.Device] = ()  # pyright: ignore[reportInvalidTypeForm]
    threads: int = 1
    steps_per_call: int = _STEPS_ON_ACCELERATOR

    def map(self, function: Callable[[int], R]) -> list[R]:
        """`function(i)` for each share. One CPU device runs a loop on one core, hence threads."""

        def one(index: int) -> R:
            with jax.default_device(self.devices[index % len(self.devices)]):
                return jax.block_until_ready(function(index))

        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(with_callers_settings(one), range(self.count)))


def share_out(rows: int, lanes_per_row: int) -> Shares:
    """Equal shares, so that one shape is compiled; the last may reach past the rows."""
    if in_transformation():
        return Shares(1, rows)
    devices = [chosen] if (chosen := chosen_device()) else jax.local_devices()
    if not is_cpu(devices[0]):
        size = -(-rows // len(devices))
        return Shares(-(-rows // size), size, devices, len(devices))
    threads = max(cores(), len(devices))
    lanes = rows * lanes_per_row
    rounds = -(-lanes // (threads * _MOST_LANES))
    size = -(-rows // max(1, min(threads * rounds, lanes // _FEWEST_LANES)))
    return Shares(-(-rows // size), size, devices, threads, _STEPS_ON_CPU)


def lanes_at_once() -> int:
    """The replications to run side by side when any of them may be the last that is needed."""
    return 16 if is_cpu(chosen_device() or jax.local_devices()[0]) else 1024
