"""`tsgs fit`."""

import contextlib
import dataclasses
import json
import logging
import sys
from argparse import Namespace
from pathlib import Path

from rich.padding import Padding
from rich.text import Text

from tsgs.analysis import files as fit_report
from tsgs.analysis.estimator import single_estimator
from tsgs.analysis.findings import Findings, Request, analyse
from tsgs.analysis.summary import summarise, worst_tables
from tsgs.cli.terminal import output, status_line
from tsgs.core.errors import FileError
from tsgs.estimators.mrcd import MRCD
from tsgs.reading.options import Options
from tsgs.reading.sheet import read_table
from tsgs.report.formats import printable, show

log = logging.getLogger("tsgs")


def fit_command(args: Namespace) -> None:
    """Read the file, fit it, write the results and print their summary."""
    request = Request(
        single_estimator(args.estimator or "tsgs", args.overrides),
        None if args.estimator else ("DDC-MRCD", MRCD(filter="DDC")),
        args.level,
        args.transform,
        enlarge_search=not any("n_subsamples=" in text for text in args.overrides),
    )
    folder = args.out or (None if args.json else Path("runs") / f"fit-{args.file.stem}")
    for path in [folder / name for name in fit_report.FILES] if folder else []:
        if path.exists() and args.file.exists() and path.samefile(args.file):
            raise FileError(f"Writing {path} would overwrite the input. Choose another --out.")
    options = Options(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(Options)}
    )
    # A plug-in's prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr), status_line() as status:
        sheet = read_table(args.file, options, lambda rows: status(f"Read {rows:,} rows"))
        findings = analyse(sheet, request, status)
        summary = summarise(findings)
        if folder:
            status(f"Writing to {folder}")
            fit_report.write_findings(findings, summary, args.file.name, folder)
    for warning in findings.warnings:
        log.warning("%s", warning)
    if args.json:
        for name, reason in findings.left_out.items():
            log.info("Left out %r: %s.", name, reason)
        result = fit_report.as_json(findings)
        for note in result["notes"]:
            log.info("%s", note)
        print(json.dumps(result, allow_nan=False))
    else:
        _print_summary(findings, summary)
        output().print(f"\nWrote {', '.join(fit_report.FILES)} to {folder}.", soft_wrap=True)


def _print_summary(findings: Findings, sections: dict[str, list[str]]) -> None:
    console = output()

    def section(heading: str) -> None:
        if sections[heading]:
            console.print(Text(("" if heading == "Found" else "\n") + heading, "bold"))
        for line in sections[heading]:
            console.print(Padding.indent(Text(printable(line)), 2))

    section("Found")
    for table in worst_tables(findings, 5):
        show(table, console)
    section("Read")
    section("Left out")
