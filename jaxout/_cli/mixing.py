"""Finds columns that tell scenarios or metrics apart, whose rows one mean would mix."""

import re

import numpy as np

from jaxout.readers import Column, fold

_SCENARIO = r"scenario|config|configuration|experiment|alternative"
_METRIC = r"metric|measure|statistic|variable"
_MOST_LABELS = 50
_MOST_LEVELS = 10
_SAMPLE = 5000


def _keys(column: Column) -> np.ndarray:
    words = column.cells.words
    return words if words is not None and column.kind == "text" else column.cells.values


def _sample(column: Column) -> list:
    """Evenly spread cells, and the first ones too, which a period in the labels cannot hide."""
    keys = _keys(column)
    return keys[:_SAMPLE].tolist() + keys[:: len(keys) // _SAMPLE + 1].tolist()


def _is_named(column: Column, names: str) -> bool:
    return bool(re.fullmatch(rf"({names})(id|name|no|number)?", fold(column.name)))


def _changes(keys: np.ndarray) -> np.ndarray:
    return np.concatenate([[True], keys[1:] != keys[:-1]])


def mixes(column: Column, group: Column | None) -> bool:
    """Whether a column holds a few labels, of which one group has several."""
    if column.cells.is_stamped or not (column.kind == "text" or _is_named(column, _SCENARIO)):
        return False
    labels = _sample(column)
    if not 1 < len(set(labels)) <= min(_MOST_LABELS, len(column) / 2):
        return False
    if group is None or len(group) != len(column):
        return True
    groups = _sample(group)
    return len(set(zip(groups, labels, strict=True))) > len(set(groups))


def parts_systems(column: Column, run: Column | None) -> bool:
    """Whether a column's name, or its pattern beside the runs, marks different systems."""
    has_labels = mixes(column, None)
    names = f"{_SCENARIO}|{_METRIC}" if column.kind == "text" else _SCENARIO
    if has_labels and _is_named(column, names):
        return True
    if run is None or len(run) != len(column) or not (has_labels or column.kind == "numbers"):
        return False
    codes, runs = run.categories
    changes, new_run = _changes(_keys(column)), _changes(codes)
    # Numbers are a setting only if each holds for one block, in which the runs start again.
    blocks = int(changes.sum())
    if not has_labels and (blocks > _MOST_LEVELS or new_run.sum() <= 0.6 * blocks * len(runs)):
        return False
    starts = np.flatnonzero(changes | new_run)
    if len(runs) < 2 or len(starts) > _MOST_LABELS * len(runs):
        return False
    pairs = set(zip(codes[starts].tolist(), _keys(column)[starts].tolist(), strict=True))
    return len(starts) == len(pairs) >= 1.5 * len(runs)
