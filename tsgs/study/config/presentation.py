"""How a study is to be shown: what its experiment and its blocks declare, as plain values."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from tsgs.study.config.design import Design, metric_name
from tsgs.study.config.locations import EXPERIMENTS
from tsgs.study.config.packaged import packaged_blocks
from tsgs.study.config.settings import load_config
from tsgs.study.plugins.declarations import DECLARABLE


class Item(NamedTuple):
    """A table or figure."""

    file: str
    title: str
    note: str
    cap: float | None = None  # above which a mean is shown as ">cap"


class Goal(NamedTuple):
    """Which values of a metric are good: low ones, high ones, or those near a target."""

    sign: int = 1  # -1 if higher is better
    target: float | None = None

    def loss(self, means: Any) -> Any:
        """Return numbers that are lower for better means."""
        return self.sign * means if self.target is None else abs(means - self.target)

    def losses(self, values: Any) -> Any:
        """Return replicates, which are the rows, turned so that a column's mean is its `loss`."""
        if self.target is None:
            return self.sign * values
        errors = values - self.target
        return errors * np.where(np.nansum(errors, axis=0) < 0, -1, 1)

    def relative(self, means: Any) -> Any:
        """Return numbers whose ratios say how many times worse one mean is than another."""
        return means**self.sign if self.target is None else self.loss(means)

    def __str__(self) -> str:
        if self.target is None:
            return "lower" if self.sign > 0 else "higher"
        return f"nearest to {self.target:.12g}"


@dataclass(frozen=True)
class Presentation:
    """Titles, styles and directions. The design keeps them, so a report runs no plug-in."""

    blocks: dict[str, dict[str, dict[str, Any]]]  # group -> label -> declarations
    report: dict[str, Any] = field(default_factory=dict)  # the experiment's
    own: list[str] = field(default_factory=list)  # labels of blocks that are not the packaged ones
    format_1: bool = False
    cases: list[str] = field(default_factory=list)  # their names, in the experiment's order
    searched: list[str] = field(default_factory=list)  # the settings that are intervals

    @classmethod
    def of_packaged_blocks(cls) -> Self:
        """Return what the packaged blocks declare."""
        return cls(
            {
                group: {b.get("label", name): b for name, b in packaged_blocks(group).items()}
                for group in DECLARABLE
            }
        )

    @classmethod
    def of_format_1(cls, study: str) -> Self:
        """Format 1 stored no declarations: it went by the names of the packaged things."""
        path = EXPERIMENTS / f"{study}.yaml"
        report = load_config(path).report if path in EXPERIMENTS.glob("*.yaml") else {}
        return cls(cls.of_packaged_blocks().blocks, report, format_1=True)

    def declared(self, group: str, label: str, key: str, default: Any = None) -> Any:
        """Return one declaration of a block."""
        return self.blocks.get(group, {}).get(label, {}).get(key, default)

    def goal(self, metric: str) -> Goal:
        """Return which values of a metric are good."""
        sign = -1 if self.declared("metric", metric, "higher_is_better") else 1
        return Goal(sign, self.declared("metric", metric, "target"))

    def title(self, group: str, label: str) -> str:
        """Return the spelling of a contamination or metric for a reader."""
        return str(self.declared(group, label, "title", label))

    def item(self, key: str, title: str, file: str | None = None) -> Item:
        """Name the table or figure that is usually called `key`."""
        given = self.report.get(key, {})
        parts = [given.get("number"), given.get("title", title)]
        title = ". ".join(str(part) for part in parts if part)
        return Item(given.get("file", file or key), title, given.get("note", ""), given.get("cap"))

    def omits(self, key: str) -> bool:
        """Return whether the experiment leaves out this table, or kind of output."""
        return key in self.report.get("omit", [])


def presentation_of(design: Design) -> Presentation:
    """Return what a stored design declares."""
    if "presentation" in design:
        return Presentation(**design["presentation"])
    return Presentation.of_format_1(design["name"])


def goals_of(design: Design) -> dict[str, Goal]:
    """Return the goal of each metric of a design by its id, in the design's order."""
    presentation, metrics = presentation_of(design), design["metrics"]
    return {metric["id"]: presentation.goal(metric_name(metric, metrics)) for metric in metrics}
