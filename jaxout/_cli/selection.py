"""From files and options to the series that are to be analysed, and notes on the rest."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import final

import numpy as np

from jaxout._cli.mixing import mixes, parts_systems
from jaxout.readers import (
    Column,
    ReadError,
    Runs,
    Table,
    categories_of,
    columns_of,
    count,
    find_column,
    fold,
    listing,
    quote,
    read,
    split_runs,
)

_RUN_NAME = re.compile(r"(run|rep|replications?|replicate|repetition|chain)(id|no|number)?")
_LABEL_NAME = re.compile(r"(^|[\W_])(id|seed)$", re.IGNORECASE)
_CLOCK_WORD = r"(sim(ulation)?_? ?)?(t|time|timestamp|clock|now|date|step|iter(ation)?|index|frame)"
_CLOCK_NAME = re.compile(rf"{_CLOCK_WORD}( ?[(\[].*)?", re.IGNORECASE)
_MIXED = "it holds labels, whose rows were averaged together; --group-column parts them"


@final
@dataclass
class Series:
    """One column's runs, within one group."""

    column: str
    group: str | None
    runs: Runs
    notes: list[str] = field(default_factory=list)
    has_blanks: bool = False

    @property
    def title(self) -> str:
        return self.column if self.group is None else f"{self.column} [{self.group}]"


def read_files(options: Namespace) -> list[Table]:
    if "-" in options.files and sys.stdin is None:
        raise ValueError("'-' is standard input, which is closed.")
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter, options.delimiter)
    return [
        read(
            sys.stdin.buffer if file == "-" else file,
            delimiter=delimiter,
            decimal=options.decimal,
            encoding=options.encoding,
            sheet=options.sheet,
            axis=options.axis,
        )
        for file in options.files
    ]


def _is_whole(column: Column) -> bool:
    values = column.cells.values
    return column.kind == "numbers" and not (values != np.floor(values))[~np.isnan(values)].any()


@final
class _Chooser:
    """The roles of one table's columns."""

    def __init__(self, table: Table, options: Namespace) -> None:
        self.table, self.options, self.notes = table, options, list(table.notes)
        self.named = list(dict.fromkeys(find_column(table, name) for name in options.column))
        self.group = None if options.group_column == "none" else self._find(options.group_column)
        has_own_times = any(column.clock is not None for column in columns_of(table))
        self.all_by_own_times = has_own_times and fold(options.time_column or "") == "time"
        self.time = None if self.all_by_own_times else self._find(options.time_column)
        self.run = self._run_column()
        for column in (self.run, self.group):
            self._check_labels(column)
        self.mixed = self._mixed()

    def _find(self, name: str | None) -> Column | None:
        return None if name is None else find_column(self.table, name)

    def _run_column(self) -> Column | None:
        if self.options.run_column == "none":
            return None
        if self.options.run_column is not None:
            return self._find(self.options.run_column)
        for column in columns_of(self.table):
            is_free = column not in (*self.named, self.group, self.time) and column.clock is None
            is_labels = _RUN_NAME.fullmatch(fold(column.name)) and len(self.table.names) > 1
            if is_free and is_labels and (column.kind == "text" or _is_whole(column)):
                self.notes.append(
                    f"Took {quote(column.name)} for the run column; --run-column names another, "
                    "or none."
                )
                return column
        return None

    def _check_labels(self, column: Column | None) -> None:
        if column is None or column.cells.words is None:
            return
        first: dict[str, str] = {}
        for label in column.categories[1]:
            if (twin := first.setdefault(fold(label).rstrip("."), label)) != label:
                self.notes.append(
                    f"Took {quote(twin)} and {quote(label)} in {quote(column.name)} for two "
                    "labels, though they look alike."
                )
                return

    def _mixed(self) -> list[Column]:
        """The columns whose labels are averaged over; refused if they mark different systems."""
        taken = (*self.named, self.run, self.group, self.time)
        free = [c for c in columns_of(self.table) if c not in taken and c.clock is None]
        for column in free if self.options.group_column is None else ():
            is_clock = column.is_clock or _CLOCK_NAME.fullmatch(column.name)
            if not is_clock and parts_systems(column, self.run):
                raise ReadError(
                    f"{self.table.source}: column {quote(column.name)} seems to tell scenarios or "
                    f"metrics apart ({listing(column.categories[1], 3)}), and one mean would mix "
                    f"them. Give --group-column {quote(column.name)} for an answer for each, or "
                    "--group-column none to mix them."
                )
        return [column for column in free if mixes(column, self.group)]

    def _steps(self, column: Column) -> np.ndarray:
        """The differences between a column's neighbouring rows within a run and a group."""
        steps = np.diff(column.cells.values)
        within = np.ones(len(steps), bool)
        for labels in (self.run, self.group):
            if labels is not None and len(labels) == len(column):
                within &= np.diff(labels.categories[0]) == 0
        steps = steps[within] if within.any() and not within.all() else steps
        blank = np.isnan(steps)
        return steps[~blank] if blank.any() else steps

    def _why_not_output(self, column: Column) -> str | None:
        clock = "it is a clock" + "; --time-column weights the values by it" * (self.time is None)
        if column.kind == "empty":
            return "it is empty"
        if column.is_clock or column.cells.is_stamped:
            return clock
        if column in self.mixed:
            return _MIXED
        if column.kind == "text":
            return f"it is text, such as {quote(column.label(column.first_word() or 0), 30)}"
        if _LABEL_NAME.search(column.name) and _is_whole(column):
            return "it holds identifiers"
        if column.clock is not None:
            return None
        steps = self._steps(column)
        rises = len(steps) > 0 and steps.min() >= 0 and steps.max() > 0
        is_even = rises and np.ptp(steps) <= 1e-6 * steps.max()
        is_clock = rises and (
            _CLOCK_NAME.fullmatch(column.name)
            or (len(steps) > 10 and re.search(rf"(\b|_){_CLOCK_WORD}(\b|_)", column.name.lower()))
        )
        if is_even and (is_clock or len(steps) > 10):
            return "it rises in equal steps, like a counter or a clock"
        return clock if is_clock else None

    def outputs(self) -> list[Column]:
        if self.named:
            self.notes += [f"Left out {quote(column.name)}: {_MIXED}." for column in self.mixed]
            return self.named
        free = [c for c in columns_of(self.table) if c not in (self.run, self.group, self.time)]
        reasons = {column: self._why_not_output(column) for column in free}
        numeric = [column for column in free if column.kind == "numbers" and not column.is_clock]
        if all(reasons.values()) and len(numeric) == 1:
            reasons[numeric[0]] = None
        for reason in dict.fromkeys(filter(None, reasons.values())):
            names = [column.name for column in free if reasons[column] == reason]
            reason = reason if len(names) == 1 else re.sub("^it", "each", reason)
            self.notes.append(f"Left out {listing(names, 10)}: {reason}.")
        if all(reasons.values()):
            raise ReadError(
                " ".join([f"{self.table.source}: found no column of output.", *self.notes])
                + " Name one with --column."
            )
        return [column for column in free if not reasons[column]]

    def series(self) -> Iterator[Series]:
        groups: dict[str | None, np.ndarray | None] = {None: None}
        if self.group is not None:
            codes, labels = categories_of(self.group)
            rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
            groups = dict(zip(labels, rows, strict=True))
        for column in self.outputs():
            if column.kind == "empty":
                raise ReadError(f"{self.table.source}: column {quote(column.name)} is empty.")
            if self.group is not None and len(self.group) != len(column):
                raise self.group.error(0, f"has another length than {quote(column.name)}.")
            time = column.clock if column.is_held or self.all_by_own_times else self.time
            skip = self.options.skip_missing
            for label, rows in groups.items():
                runs = split_runs(column, run=self.run, time=time, rows=rows, skip_missing=skip)
                series = Series(column.name, label, runs)
                blank = np.isnan(column.cells.values[slice(None) if rows is None else rows])
                if left_out := len(blank) - len(runs.values):
                    series.has_blanks = True
                    first = int(blank.argmax() if rows is None else rows[blank.argmax()])
                    series.notes.append(
                        f"Left out {count(left_out, 'row')} without a value, the first at "
                        f"{column.place(first)}."
                    )
                yield series


def select(table: Table, options: Namespace) -> tuple[dict[tuple, Series], list[str]]:
    """A table's series, under keys that match those of other files, and its notes."""
    chooser = _Chooser(table, options)
    series = {(fold(s.column), s.group, s.column): s for s in chooser.series()}
    loose = {key[:2]: value for key, value in series.items()}
    return loose if len(loose) == len(series) else series, chooser.notes


def select_all(tables: Sequence[Table], options: Namespace) -> tuple[list[list[Series]], list[str]]:
    """For each column and group, its series from every table that has it; and all the notes."""
    found: dict[tuple, list[Series]] = {}
    sources: dict[str, list[str]] = {}
    for table in tables:
        series, notes = select(table, options)
        for key, one in series.items():
            found.setdefault(key, []).append(one)
        for note in notes:
            sources.setdefault(note, []).append(table.source)
    notes = [
        note if len(files) == len(tables) else f"{', '.join(files)}: {note}"
        for note, files in sources.items()
    ]
    return list(found.values()), notes


def joined(parts: Sequence[Series]) -> Series:
    """The same column from several files, as the runs of one series."""
    if len(parts) == 1:
        return parts[0]
    runs = [part.runs for part in parts]
    times = [part.times for part in runs if part.times is not None]
    if 0 < len(times) < len(runs):
        raise ValueError(f"{quote(parts[0].title)} is time-weighted in some files only.")
    whole = Runs(
        np.concatenate([part.values for part in runs]),
        np.concatenate([part.lengths for part in runs]),
        np.concatenate(times) if times else None,
        [label for part in runs for label in part.labels],
    )
    return Series(parts[0].column, parts[0].group, whole, [n for p in parts for n in p.notes])
