"""The commands and their options. Imports neither JAX nor NumPy, so that help is instant."""

import argparse
import math
from collections.abc import Callable

import jaxout

_ESTIMATORS = (
    "bm, obm, area, overlapping-area, cvm, overlapping-cvm, lag-window, initial-sequence, "
    "autoregressive, arma, heidelberger-welch, regenerative, lugsail or optimal-combination, "
    "with options after a colon, as in overlapping-area:f2 or lugsail:obm"
)


def _number(text: str) -> float:
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        return math.nan
    return float(f"{value / 100:.15g}") if text.endswith("%") else value


def _fraction(text: str) -> float:
    if not 0 < (value := _number(text)) < 1:
        example = f"{value / 100:g} or {value:g}%" if 1 <= value < 100 else "0.95 or 95%"
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1; write it as {example}")
    return value


def _positive(text: str) -> float:
    if text.endswith("%") or not 0 < (value := _number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a plain number above 0")
    return value


def _whole(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        value = _number(text)
        if not (least <= value <= most and value.is_integer()):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a whole number from {least} to {most:,}"
            )
        return int(value)

    return parse


def _add_selection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to analyse").add_argument
    add(
        "-c",
        "--column",
        action="append",
        default=[],
        metavar="NAME",
        help="a column, by name or position; may be repeated (default: every numeric output)",
    )
    add(
        "--run-column",
        metavar="NAME",
        help="the column that tells runs apart (default: one named run, rep, replication or "
        "chain; 'none' for none)",
    )
    add("--time-column", metavar="NAME", help="weight each value by the time until the next")
    add(
        "--group-column",
        metavar="NAME",
        help="give an answer for each label in this column ('none' mixes all rows)",
    )
    add("--skip-missing", action="store_true", help="leave out blanks inside a series")


def _add_analysis(parser: argparse.ArgumentParser) -> Callable[..., object]:
    group = parser.add_argument_group("how to analyse it")
    add, add_either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add_either(
        "--steady-state",
        action="store_true",
        help="pool several runs, with their warm-up removed, instead of using their means",
    )
    add_either("--independent", action="store_true", help="take each row for a replication")
    add("--confidence", type=_fraction, default=0.95, metavar="P", help="default: 0.95")
    add(
        "--warmup",
        type=_whole(0),
        metavar="ROWS",
        help="drop this many observations from the start of each run, instead of choosing",
    )
    return add


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for a file that is ambiguous").add_argument
    add("--delimiter", metavar="CHAR", help="one character, 'tab', 'space' or 'none'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1252")
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--axis", type=int, choices=[0, 1], help="the axis of time in a NumPy array")


def _add_output(parser: argparse.ArgumentParser, *, strict: bool = True) -> None:
    group = parser.add_argument_group("output")
    add, add_either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add_either("--json", action="store_true", help="print JSON")
    add_either("--csv", action="store_true", help="print CSV")
    add("--report", metavar="FILE.html", help="also write a self-contained page with plots")
    if strict:
        add("--strict", action="store_true", help="exit with status 1 if a result is flagged")
    add("--no-cache", action="store_true", help="has no effect: nothing is kept on disk")


def _add_analyze(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Confidence intervals for the columns of a file. One run gets the steady-state analysis. "
        "Several runs (a run column, several files, or Arena's Rep columns) get the interval "
        "from their means."
    )
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV or other text, .xvg, .vec, gzip, Parquet, .npy, .npz, .xlsx; - is standard input",
    )
    _add_selection(parser)
    add = _add_analysis(parser)
    add(
        "--quantile",
        action="append",
        type=_fraction,
        default=[],
        metavar="P",
        help="also estimate this quantile; may be repeated",
    )
    add("--estimator", metavar="NAME", help=f"estimate the variance parameter with {_ESTIMATORS}")
    add("--batch-size", type=_whole(1), metavar="M", help="for the estimator; alone, it means obm")
    add("--half-width", type=_positive, metavar="H", help="say how much data this target needs")
    add("--relative", type=_fraction, metavar="R", help="the same, as a share of the estimate")
    _add_output(parser)
    _add_reading(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Confidence intervals for the differences between two scenarios: the first file's means "
        "minus the second's."
    )
    parser.add_argument("files", nargs=2, metavar="FILE", help="one file for each scenario")
    _add_selection(parser)
    add = _add_analysis(parser)
    add("--paired", action="store_true", help="runs with the same label shared random numbers")
    _add_output(parser)
    _add_reading(parser)


def _add_study(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Measure the coverage, bias and variance of estimators on common paths of a process "
        "whose answers are known."
    )
    add = parser.add_argument
    add(
        "--process",
        default="ar1:0.9",
        metavar="NAME",
        help="independent, ar1:PHI, ma1:THETA, arma:[AR],[MA], mm1:RHO, mg1:RHO or "
        "markov-chain:[ROWS], with options as in mm1:0.8,start=0 (default: ar1:0.9)",
    )
    add(
        "--estimators",
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"analyze (the automatic interval), {_ESTIMATORS} (default: overlapping-area:f0 "
        "overlapping-area:f2)",
    )
    add("--batch-size", type=_whole(1), metavar="M", help="default: n/20; obm:auto chooses its own")
    add("-n", "--n", type=_whole(1), default=20_000, help="each path's length (default: 20000)")
    add("--replications", type=_whole(1), default=10_000, metavar="R", help="default: 10000")
    add("--seed", type=_whole(0, 2**32 - 1), default=0, help="default: 0")
    add("--confidence", type=_fraction, default=0.95, metavar="P", help="default: 0.95")
    add(
        "--dof",
        nargs="+",
        type=_positive,
        metavar="D",
        help="degrees of freedom in place of the estimators' own: one for all, or one for each",
    )
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    _add_output(parser, strict=False)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxout",
        description="Confidence intervals for the output of stochastic simulations.",
        epilog="Start with: jaxout analyze FILE. The exit status is 0 for an answer, 2 for bad "
        "input, and 1 under --strict if a result is flagged.",
    )
    parser.add_argument("--version", action="version", version=f"jaxout {jaxout.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, usage, summary, add_options in (
        ("analyze", "FILE... ", "intervals for the columns of a file", _add_analyze),
        ("compare", "FILE FILE ", "intervals for two scenarios' differences", _add_compare),
        ("study", "", "how estimators do on a process with known answers", _add_study),
    ):
        usage = f"jaxout {name} {usage}[options]"
        add_options(commands.add_parser(name, help=summary, usage=usage, prog=f"jaxout {name}"))
    return parser
