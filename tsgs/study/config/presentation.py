"""How a study is to be shown: what its experiment and its blocks declare, as plain values."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from tsgs.study.config.settings import EXPERIMENTS, load_config
from tsgs.study.plugins.declarations import DECLARABLE, packaged


class Item(NamedTuple):
    """A table or figure."""

    file: str
    title: str
    note: str


@dataclass(frozen=True)
class Presentation:
    """It is stored with the design, so that a report needs none of the study's code."""

    blocks: dict[str, dict[str, dict[str, Any]]]  # group -> label -> declarations
    report: dict[str, Any] = field(default_factory=dict)  # the experiment's
    own: list[str] = field(default_factory=list)  # labels of blocks that are not the packaged ones
    format_1: bool = False

    @classmethod
    def usual(cls) -> Self:
        """Return what the packaged blocks declare."""
        return cls(
            {
                group: {b.get("label", name): b for name, b in packaged(group).items()}
                for group in DECLARABLE
            }
        )

    @classmethod
    def of_format_1(cls, study: str) -> Self:
        """Format 1 stored no declarations: it went by the names of the packaged things."""
        path = EXPERIMENTS / f"{study}.yaml"
        report = load_config(path).report if path in EXPERIMENTS.glob("*.yaml") else {}
        return cls(cls.usual().blocks, report, format_1=True)

    def declared(self, group: str, label: str, key: str, default: Any = None) -> Any:
        """Return one declaration of a block."""
        return self.blocks.get(group, {}).get(label, {}).get(key, default)

    def title(self, group: str, label: str) -> str:
        """Return the spelling of a contamination or metric for a reader."""
        return str(self.declared(group, label, "title", label))

    def item(self, key: str, title: str, file: str | None = None) -> Item:
        """Name the table or figure that is usually called `key`."""
        given = self.report.get(key, {})
        parts = [given.get("number"), given.get("title", title)]
        title = ". ".join(str(part) for part in parts if part)
        return Item(given.get("file", file or key), title, given.get("note", ""))

    def omits(self, key: str) -> bool:
        """Return whether the experiment leaves out this table, or kind of output."""
        return key in self.report.get("omit", [])
