"""The options that say how to read a file."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Options:
    """How to read a file. Whatever is None is inferred from its contents."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None  # its line number; 0 for no header
    sheet: str | None = None
    id_column: str | None = None  # "none" for no such column
    columns: list[str] | None = None
    drop: list[str] = field(default_factory=list)
    na: list[str] = field(default_factory=list)
    keep_totals: bool = False
    by: str | None = None  # the column that gives the groups
    like: list[str] = field(default_factory=list)  # a reference's names, which mark the header
