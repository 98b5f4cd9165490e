"""Numbers as text, to the digits that their error supports. Imports no JAX."""

import math


def rounded(value: float, error: float = math.nan) -> str:
    """`value` down to the second significant digit of `error`, or to six digits without one.

    >>> rounded(4.28123, 0.8665), rounded(1234567.0, 4321.0), rounded(1.2345e-200, 2e-202)
    ('4.28', '1234600', '1.234e-200')
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    place = math.floor(math.log10(error)) - 1
    leading = math.floor(math.log10(max(abs(value), error)))
    if -7 <= leading < 12:
        return f"{round(value, -place) + 0.0:.{min(max(-place, 0), 20)}f}"
    return f"{value:.{min(leading - place, 16)}e}"


def percent(fraction: float) -> str:
    """0.95 as '95%', with no digit of 0.9995 lost."""
    return f"{100 * fraction:.10g}%"


def aligned(rows: list[list[str]]) -> str:
    """Rows of cells as a text table: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]  #
        for row in rows
    )
    return "\n".join("  ".join(cells).rstrip() for cells in lines)
