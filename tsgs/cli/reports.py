"""`tsgs report` and `tsgs merge`, and the report with which a run ends."""

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

from tsgs.cli.terminal import duration, output, reader_may_leave
from tsgs.core.errors import StudyError
from tsgs.core.files import claim, write_bytes
from tsgs.core.formatting import printable
from tsgs.paper.report import report_with_paper
from tsgs.report.formats import as_cell, show
from tsgs.report.study.contents import Contents
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import (
    read_manifest,
    study_folders,
    take_over,
)
from tsgs.study.storage.merge import merge_shards
from tsgs.study.storage.results import read_summary, warn_of_other_rows
from tsgs.study.storage.rows import read_rows


def report_command(args: Namespace) -> None:
    """Redraw a folder's report."""
    if not args.folder.is_dir():
        raise StudyError(f"There is no folder {args.folder}.")
    for study in study_folders(args.folder):
        warn_of_other_rows(study, read_rows(study, read_manifest(study / "study.json"))[1])
    report(args.folder, args)


def merge_command(args: Namespace) -> None:
    """Join shards into one folder, and report it."""
    take_over(args.out)
    merge_shards(args.out, args.folders)
    for folder in args.folders:
        for path in folder.glob("chemical*.csv") if not folder.samefile(args.out) else []:
            write_bytes(claim(args.out, path.name), path.read_bytes())
    report(args.out, args)


def _advice_on_ties(folder: Path) -> str:
    """Say what it would take to halve the errors, at the pace of the folder's longest run."""
    summary = read_summary(folder / "summary.csv")
    fits = summary.groupby("metric")["replicates"].sum().max()
    text = f"Some ties (~) are undecided: replicates={4 * summary['replicates'].max()} would halve"
    if runs := [run for run in provenance.runs_of(folder) if run.get("fits")]:
        longest = max(runs, key=lambda run: run["fits"])
        seconds = 3 * fits * longest["wall_seconds"] / longest["fits"]
        return f"{text} the errors, in about {duration(seconds)} more."
    return f"{text} the errors."


def report(folder: Path, args: Namespace, tables: Collection[str] = ()) -> None:
    """Write the report, and print the named tables of the paper, or else all the main ones."""
    console = output()

    def print_tables(contents: Contents) -> None:
        named = [table for table in contents.tables if table.name in tables]
        main = [table for table in contents.tables if table.is_main]
        with reader_may_leave():
            for table in named or main:
                show(table, console)
            if not named:
                console.print("\n" + printable(" ".join(contents.findings)))
            ties = [c for t in main for row in t.rows for c in row if "~" in as_cell(c).marks]
            if ties and args.command == "run":
                console.print(_advice_on_ties(folder), soft_wrap=True)

    reuse = args.command != "report"
    brief = args.command == "run" and not args.width  # a width is for a manuscript
    report_with_paper(
        folder, args.x, args.width, reuse=reuse, brief=brief, before_drawing=print_tables
    )
    more = "`tsgs report` saves every table and figure. " if brief else ""
    more += "`tsgs table` and `tsgs plot` make a table or figure of your choice."
    if tables:
        more = (
            "It has all the tables, with their standard errors, and the figures. The same folder "
            "has each table as LaTeX, Markdown and CSV, and each figure in figures/."
        )
    console.print(f"\nThe report is {folder / 'report.html'}. {more}", soft_wrap=True)
