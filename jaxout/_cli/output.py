"""Answers as a table for people, JSON or CSV. Text from a file stays text in each."""

import csv
import json
import math
import shutil
import sys
import textwrap
import unicodedata
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jaxout._cli.answer import Answer
from jaxout._core import percent, rounded
from jaxout.readers import listing, printable


class Summary(NamedTuple):
    """What the terminal and the report both show."""

    title: str
    methods: list[str]
    rows: list[list[str]]
    """The table's cells, header first."""
    cautions: list[str]
    notes: list[str]


def _by_sentence(answers: Sequence[Answer], say: Callable[[Answer], Iterable[str]]) -> list[str]:
    """Each sentence once, with the outputs that it concerns unless it concerns all."""
    titles: dict[str, dict[str, None]] = {}
    for answer in answers:
        for sentence in say(answer):
            titles.setdefault(sentence, {})[answer.title] = None
    return [
        sentence if len(names) == len(answers) else f"{listing(list(names), 10)}: {sentence}"
        for sentence, names in titles.items()
    ]


def _cells(answer: Answer) -> dict[str, str]:
    result, details = answer.result, answer.details
    error = float(result.half_width)

    def number(value: Any) -> str:
        return rounded(float(value), error) if math.isfinite(value) else "-"

    def whole(name: str) -> str:
        value = details.get(name, getattr(result, name, math.nan))
        return f"{float(value):,.0f}" if math.isfinite(value) else "-"

    is_comparison = bool(answer.scenarios)
    cells = {"output": printable(answer.title)}
    if is_comparison:
        cells |= {"first": number(details["first"]), "second": number(details["second"])}
    cells["difference" if is_comparison else "estimate"] = number(result.estimate)
    cells[f"{percent(result.confidence)} interval"] = (
        f"[{number(result.lower)}, {number(result.upper)}]"
    )
    if is_comparison:
        cells["higher"] = details["higher"] or "unclear"
    else:
        cells |= {"half-width": number(error), "n": whole("n")}
        cells["warm-up"] = whole("warmup") if hasattr(result, "warmup") else "-"
        cells["ESS"] = whole("ess")
    return cells | {"": "caution" if result.status else ""}


def summarize(answers: Sequence[Answer], notes: Sequence[str], title: str) -> Summary:
    lines = [_cells(answer) for answer in answers]
    optional = ("warm-up", "ESS", "")
    names = [n for n in lines[0] if n not in optional or any(c[n].strip("-") for c in lines)]
    return Summary(
        printable(title),
        _by_sentence(answers, lambda answer: [answer.method]),
        [names, *([cells[name] for name in names] for cells in lines)],
        _by_sentence(answers, lambda answer: answer.result.messages()),
        [*_by_sentence(answers, lambda answer: answer.advice + answer.series.notes), *notes],
    )


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _table(rows: Sequence[Sequence[str]]) -> Iterable[str]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        padded = name + " " * (widths[0] - _width(name))
        yield "  ".join([padded, *map(str.rjust, cells, widths[1:])]).rstrip()


def _wrapped(text: str, stream: Any) -> str:
    """Wrapped on a terminal only, so that a program finds each sentence on one line."""
    if not stream.isatty():
        return text
    width = min(shutil.get_terminal_size().columns, 100)
    return textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False)


def _print_summary(summary: Summary) -> None:
    remarks = [f"Caution: {text}" for text in summary.cautions]
    remarks += [f"Note: {text}" for text in summary.notes]
    paragraphs = (
        [summary.title, *(_wrapped(text, sys.stdout) for text in summary.methods)],
        _table(summary.rows),
        [_wrapped(text, sys.stdout) for text in remarks],
    )
    print("\n\n".join(filter(None, map("\n".join, paragraphs))))


def _spreadsheet_cell(value: Any) -> Any:
    if isinstance(value, list):
        value = " ".join(value)
    if not isinstance(value, str):
        return value
    # A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
    return "'" * value.lstrip().startswith(tuple("=+-@＝＋－＠")) + printable(value)


def _print_csv(records: Sequence[dict[str, Any]]) -> None:
    names = list(dict.fromkeys(name for record in records for name in record))
    # Quotes keep a name whole in a spreadsheet that splits at semicolons too.
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(names)
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_spreadsheet_cell(record.get(name)) for name in names] for record in records)


def show(summary: Summary, records: Sequence[dict[str, Any]], options: Namespace) -> None:
    if not (options.json or options.csv):
        return _print_summary(summary)
    if options.json:
        print(json.dumps(records, indent=2, allow_nan=False))
    else:
        _print_csv(records)
    for note in summary.notes:
        print(_wrapped(f"Note: {note}", sys.stderr), file=sys.stderr)


def show_answers(
    answers: Sequence[Answer], notes: Sequence[str], options: Namespace, *, between: str
) -> int:
    """Print the answers, write any report, and return the exit status.

    The title is the files' names, with `between` between them.
    """
    title = between.join("standard input" if file == "-" else file for file in options.files)
    summary = summarize(answers, notes, title)
    show(summary, [answer.record() for answer in answers], options)
    if options.report:
        from jaxout._cli.report import answer_figures, write_report

        write_report(options.report, summary, answer_figures(answers))
    return int(options.strict and any(answer.result.status for answer in answers))
