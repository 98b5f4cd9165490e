"""One line of the output: a result, and how it was reached."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, final

from jaxout._cli.selection import Series
from jaxout._core import Status, percent

# The analyses by their names in JSON, and in words.
STEADY, POOLED, REPLICATIONS = "steady-state", "pooled steady-state", "replications"


@final
@dataclass
class Answer:
    series: Series
    analysis: str
    method: str
    """The analysis in a sentence."""
    result: Any
    p: float | None = None
    values: Any = None
    """One number from each run, if the interval was made from those."""
    details: dict[str, Any] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)
    scenarios: list["Answer"] = field(default_factory=list)
    """In a comparison, the answer for each scenario alone."""

    @property
    def title(self) -> str:
        return self.series.title + ("" if self.p is None else f", {percent(self.p)} quantile")

    def record(self) -> dict[str, Any]:
        """Every field as a plain value."""
        names = [part.name for part in dataclasses.fields(self.result) if part.name != "status"]
        status = int(self.result.status)
        return {
            "column": self.series.column,
            "group": self.series.group,
            "statistic": "mean" if self.p is None else "quantile",
            "p": self.p,
            **{name: plain(getattr(self.result, name)) for name in names},
            **{name: plain(value) for name, value in self.details.items()},
            "analysis": self.analysis,
            "time_weighted": self.series.runs.times is not None,
            "ok": not status,
            "status": status,
            "flags": [flag.name for flag in Status if status & flag],
            "messages": self.result.messages(),
            "notes": [*self.series.notes, *self.advice],
        }


def plain(value: Any) -> Any:
    """A number as JSON has it: one that is not finite is None."""
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
