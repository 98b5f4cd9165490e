"""Running a plain Python source of observations, from the host."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxout._automatic import Analysis
from jaxout._core import Progress, Status, as_floats, is_frame, precision_for, precision_so_far
from jaxout._execution import compiled
from jaxout._sequential.monitor import CHUNK, Layout, Monitor, Request

_start = compiled(Monitor.start)
_observe = compiled(Monitor.observe)
_decide = compiled(Monitor.decide)


def _is_series(node: Any) -> bool:
    return isinstance(node, list)


def _columns(block: Any) -> PyTree[np.ndarray]:
    """The next observations as arrays with time first. A list holds one entry for each."""
    if is_frame(block):
        block = {str(name): block[name] for name in block.columns}
    if isinstance(block, Iterator):
        block = list(block)
    if isinstance(block, tuple) and all(np.ndim(entry) == 0 for entry in block):
        block = list(block)
    if _is_series(block) and block and isinstance(block[0], dict | tuple):
        block = jax.tree.map(lambda *values: list(values), *block, is_leaf=_is_series)
    columns = jax.tree.map(
        lambda values: np.asarray(as_floats("The source's output", values), np.float64),
        block,
        is_leaf=_is_series,
    )
    leaves = jax.tree.leaves(columns)
    if any(leaf.ndim == 0 for leaf in leaves) or len({len(leaf) for leaf in leaves}) > 1:
        raise ValueError(
            "source(k) must return the next k observations: a list, an array with time first, or "
            "a dict of those, all equally long. To give one at a time, pass an iterator."
        )
    return columns


class _Reader:
    """Blocks from a function of k or from an iterator, with none lost to an interrupt."""

    def __init__(self, source: Callable[[int], Any] | Iterable[Any]) -> None:
        self._function = source if callable(source) else None
        self._iterator = iter(() if callable(source) else source)
        self.unread: Any = []

    def fetch(self, k: int) -> None:
        if self._function is not None:
            self.unread = self._function(k)
            return
        for observation in itertools.islice(self._iterator, k):
            # A model may yield one dict or array again and again, changed in place.
            plain = isinstance(observation, float | int)
            self.unread.append(observation if plain else jax.tree.map(np.array, observation))


class _Session:
    """The observations so far. Each change is one assignment, so an interrupt finds it whole."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.layout = Layout.of(np.empty(0))
        self.fed: tuple[Monitor | None, int] = (None, 0)

    @property
    def n(self) -> int:
        return self.fed[1]

    def _monitor(self) -> Monitor:
        return self.fed[0] or _start(self.request, self.layout, np.dtype(np.float64))

    def feed(self, reader: _Reader) -> int:
        """Pass on what the reader holds, and say how much that was."""
        block, reader.unread = reader.unread, []
        columns = _columns(block)
        leaves = jax.tree.leaves(columns)
        count = min(len(leaves[0]), self.request.max_n - self.n) if leaves else 0
        if count == 0:
            return 0
        layout = Layout.of(columns)
        if self.n and layout != self.layout:
            raise ValueError(f"The source's outputs changed from {self.layout} to {layout}.")
        self.layout = layout
        rows = np.concatenate([leaf[:count].reshape(count, -1) for leaf in leaves], axis=1).T
        with precision_for(np.float64):
            monitor = self._monitor()
            for start in range(0, count, CHUNK):
                part = rows[:, start : start + CHUNK]
                monitor = _observe(monitor, _whole_chunk(part), np.int32(part.shape[1]))
        self.fed = monitor, self.n + count
        return count

    def decide(self) -> tuple[Analysis, int]:
        """The result so far, and the observations wanted in all."""
        with precision_for(np.float64):
            monitor, result, wanted = _decide(self._monitor(), np.dtype(np.int64))
        self.fed = monitor, self.n
        wanted = min(float(wanted), self.request.max_n)
        return jax.tree.map(np.array, result), max(math.ceil(wanted), self.n + 1) if wanted else 0


def _whole_chunk(part: Float[np.ndarray, "outputs n"]) -> Float[np.ndarray, "outputs chunk"]:
    return np.pad(part, [(0, 0), (0, CHUNK - part.shape[1])])


def run_python(source: Any, request: Request, progress: bool | None) -> PyTree[Analysis]:
    """Read the source until the procedure is content, the budget or source ends, or Ctrl-C."""
    reader, session, goal = _Reader(source), _Session(request), request.first_n
    result: Any = None
    with Progress(progress) as display:
        try:
            while True:
                reader.fetch(min(goal - session.n, CHUNK))
                ended = session.feed(reader) == 0 or session.n == request.max_n
                if ended or session.n >= goal:
                    result, goal = session.decide()
                display.show(functools.partial(precision_so_far, session.n, "observations", result))
                if ended or goal == 0:
                    break
        except KeyboardInterrupt:
            session.feed(reader)
            result, _ = session.decide()
            status = result.status & ~np.int32(Status.BUDGET_SPENT) | np.int32(Status.INTERRUPTED)
            result = dataclasses.replace(result, status=status)
    return jax.tree.map(lambda field: field[()], session.layout.results(result))
