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

from tsgs.cli.terminal import output, status_line
from tsgs.core.errors import FileError
from tsgs.reading.options import Options
from tsgs.reading.sheet import read_table
from tsgs.report import fit_report
from tsgs.report.findings import Findings, analyse
from tsgs.report.fit_account import account, worst_tables
from tsgs.report.formats import printable, show
from tsgs.study.single import single_estimator

log = logging.getLogger("tsgs")


def fit_command(args: Namespace) -> None:
    """Read, fit, write and give the account."""
    method, estimator = single_estimator(args.estimator, args.overrides)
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
        enlarge = not any("n_subsamples=" in text for text in args.overrides)
        findings = analyse(sheet, estimator, args.level, status, enlarge_search=enlarge)
        if folder:
            status(f"Writing to {folder}")
            fit_report.write_findings(findings, method, args.file.name, folder)
    for warning in findings.warnings:
        log.warning("%s", warning)
    if args.json:
        for name, reason in findings.left_out.items():
            log.info("Left out %r: %s.", name, reason)
        for note in sheet.notes:
            log.info("%s", note)
        print(json.dumps(fit_report.as_json(findings, method), allow_nan=False))
    else:
        _print_account(findings, method)
        output().print(f"\nWrote {', '.join(fit_report.FILES)} to {folder}.", soft_wrap=True)


def _print_account(findings: Findings, method: str) -> None:
    console = output()
    for heading, lines in account(findings, method).items():
        if lines and heading != "Warnings":
            console.print(Text(heading, "bold"))
            for line in lines:
                console.print(Padding.indent(Text(printable(line)), 2))
    for table in worst_tables(findings, 5):
        show(table, console)
