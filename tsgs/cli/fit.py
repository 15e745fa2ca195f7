"""`tsgs fit`."""

import contextlib
import dataclasses
import json
import logging
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from rich.padding import Padding
from rich.text import Text

from tsgs.analysis.files import (
    FILES,
    REPORT,
    as_json,
    refuse_others_files,
    replacing_files,
    write_tables,
)
from tsgs.analysis.findings import Findings, analyse
from tsgs.analysis.model import Method, Request, single_estimator
from tsgs.analysis.summary import (
    Summary,
    cell_table,
    group_table,
    method_name,
    row_table,
    summarise,
)
from tsgs.cli.terminal import output, reader_may_leave, status_line
from tsgs.core.errors import FileError
from tsgs.core.formatting import printable
from tsgs.core.startup import import_quickly
from tsgs.estimators.mrcd import MRCD
from tsgs.reading.options import Options
from tsgs.reading.sheet import Sheet, read_like, read_table
from tsgs.report.formats import show

log = logging.getLogger("tsgs")


def fit_command(args: Namespace) -> None:
    """Read the file, fit it, write the results and print their summary."""
    request = Request(
        Method(*single_estimator(args.estimator or "tsgs", args.overrides)),
        None if args.estimator else Method("DDC-MRCD", MRCD(filter="DDC")),
        args.level,
        args.transform,
        enlarge_search=not any("n_subsamples=" in text for text in args.overrides),
        repair=args.repair,
    )
    folder = args.out or (None if args.json else Path("runs") / f"fit-{args.file.stem}")
    if folder:
        _refuse_overwriting(folder, [args.file, args.reference])
        refuse_others_files(folder)
    # A plug-in's prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr), status_line("Reading") as status:
        sheet, reference = _read(args, status)
        findings = analyse(sheet, request, args.by, reference, status)
        summary = summarise(findings)
    for warning in summary.warnings:
        log.warning("%s", printable(warning))
    if not args.json:  # now, since drawing the report takes a while
        with reader_may_leave():
            _print_summary(findings, summary)
    if folder:
        _write(folder, _title(args, findings), findings, summary)
    if args.json:
        result = as_json(findings, summary)
        left_out = [f"Left out {name!r}: {reason}." for name, reason in result["left_out"].items()]
        for note in [*result["notes"], *left_out]:
            log.info("%s", printable(note))
        print(json.dumps(result, allow_nan=False))
    else:
        output().print(f"\nWrote {', '.join(FILES)} to {folder}.", soft_wrap=True)


def _write(folder: Path, title: str, findings: Findings, summary: Summary) -> None:
    with status_line(f"Writing to {folder}"), replacing_files(folder) as scratch:
        report = import_quickly("tsgs.analysis.report")  # --json needs no matplotlib
        write_tables(findings, scratch)
        report.write_report(scratch / REPORT, title, findings, summary)


def _refuse_overwriting(folder: Path, inputs: list[Path | None]) -> None:
    for path in (folder / name for name in FILES):
        if path.exists() and any(file and file.exists() and path.samefile(file) for file in inputs):
            raise FileError(f"Writing {path} would overwrite the input. Choose another --out.")


def _read(args: Namespace, status: Callable[[str], None]) -> tuple[Sheet, Sheet | None]:
    """Return the table to judge, and its reference if it has one."""
    fields = {field.name for field in dataclasses.fields(Options)}
    options = Options(**{name: value for name, value in vars(args).items() if name in fields})
    first = read_table(args.reference or args.file, options, lambda n: status(f"Read {n:,} rows"))
    return (read_like(args.file, first, options), first) if args.reference else (first, None)


def _title(args: Namespace, findings: Findings) -> str:
    if args.reference:
        return f"{args.file.name}, judged by a {method_name(findings)} fit of {args.reference.name}"
    return f"{method_name(findings)} fit of {args.file.name}"


def _print_summary(findings: Findings, summary: Summary) -> None:
    console = output()

    def section(heading: str, sentences: list[str]) -> None:
        if sentences:
            console.print(Text(heading, "bold"))
        for sentence in sentences:
            console.print(Padding.indent(Text(printable(sentence)), 2))

    for alert in summary.alerts:  # They are not wrapped, so that their options can be copied.
        console.print(Text(printable(alert), "yellow"), soft_wrap=True)
    found = [*summary.found, *summary.skipped, *summary.patterns, *summary.method, *summary.rates]
    section("\nFound" if summary.alerts else "Found", found)
    for table in (group_table(findings), cell_table(findings, 5), row_table(findings, 5)):
        if table.rows:
            show(table, console)
    section("\nRead", summary.read)
    first, more = summary.left_out[:10], len(summary.left_out[10:])
    section("\nLeft out", [*first, f"The report lists {more:,} more."] if more else first)
