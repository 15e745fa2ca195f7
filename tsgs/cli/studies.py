"""`tsgs paper`, `tsgs run`, `tsgs report` and `tsgs merge`."""

import logging
import sys
import tempfile
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path

import pandas as pd
from rich import filesize

from tsgs.cli.terminal import duration, output, progress_bar, reader_may_leave
from tsgs.core.errors import StudyError
from tsgs.core.files import claim, write_bytes
from tsgs.core.formatting import printable
from tsgs.paper.chemical_data import HOW_TO_GET, chemical_data
from tsgs.paper.report import report_with_paper
from tsgs.paper.studies import SUMMARIES, paper_config, studies_for
from tsgs.report.formats import as_cell, show
from tsgs.report.study.contents import Contents
from tsgs.study.config.plan import Plan, make_plan
from tsgs.study.config.read import dump_yaml
from tsgs.study.config.resolve import Config, with_optional_experiment
from tsgs.study.execution.forecast import forecast
from tsgs.study.execution.runner import RunOptions, run
from tsgs.study.execution.search import most_fits
from tsgs.study.execution.workers import LocalWorkers
from tsgs.study.labels import STORED
from tsgs.study.storage import provenance
from tsgs.study.storage.archive import is_results_folder, open_config
from tsgs.study.storage.folder import (
    holds_a_study,
    read_manifest,
    set_aside_report,
    study_folders,
    take_over,
)
from tsgs.study.storage.merge import merge_shards
from tsgs.study.storage.results import read_summary, warn_of_other_rows
from tsgs.study.storage.rows import read_rows

log = logging.getLogger("tsgs")


def paper_command(args: Namespace) -> None:
    """Run the paper's studies, each in a folder of its own, and report them together."""
    folder = args.out or _default_folder(Path("runs/paper"), args)
    if holds_a_study(folder):
        raise StudyError(f"{folder} holds a single study. Choose another --out.")
    names, full = studies_for(args.pieces), args.full or args.focus
    data = chemical_data(args.chemical, args.download) if "chemical" in names else None
    if data is None and names == ["chemical"]:
        raise StudyError(HOW_TO_GET)
    configs = [paper_config(n, full=full, focus=args.focus) for n in names if n != "chemical"]
    plans = [make_plan(config, args.shard) for config in configs]
    if not full:
        log.info("This is a reduced study. `tsgs paper --full` runs the paper's whole design.")
    for place in [folder, *(folder / plan.config.name for plan in plans)]:
        take_over(place)
    set_aside_report(folder, [plan.describe() for plan in plans])
    summaries = [_run(plan, folder / plan.config.name, args) for plan in plans]
    if data is not None and args.shard[0] == 1:
        from tsgs.paper.chemical_study import run_chemical  # which imports scikit-learn

        run_chemical(paper_config("chemical", full=full), data, folder)
    tables = {SUMMARIES[name] for name in names} if args.pieces else {"agreement"}
    if summaries:
        _finish(folder, pd.concat(summaries, ignore_index=True), args, tables)
    else:
        _report(folder, args, tables)
    if data is None and "chemical" in names:
        output().print(HOW_TO_GET)


def run_command(args: Namespace) -> None:
    """Run one experiment and report it."""
    experiment, overrides = with_optional_experiment(args.experiment, args.overrides)
    is_repeated = is_results_folder(experiment, args.config_dir)
    if is_repeated and not (args.out or args.cfg or args.dry_run or args.only):
        raise StudyError(f"To repeat the study in {experiment}, name a new folder with --out.")
    config = open_config(experiment, overrides, config_dirs=args.config_dir)
    folder = args.out or _default_folder(config.run_dir or Path("runs") / config.name, args)
    if args.cfg:
        if hasattr(sys.stdout, "reconfigure"):  # it is a config file, whatever the terminal is
            sys.stdout.reconfigure(encoding="utf-8")
        print(dump_yaml(config.describe()), end="")
    elif "data" in config.settings:
        _run_chemical(config, folder, args)
    elif args.chemical or args.download:
        raise StudyError("--chemical and --download belong to the chemical study alone.")
    elif args.dry_run:
        _forecast(make_plan(config, args.shard), folder, args)
    elif args.only:
        _run_one_fit(make_plan(config), args)
    else:
        _finish(folder, _run(make_plan(config, args.shard), folder, args), args)


def report_command(args: Namespace) -> None:
    """Redraw a folder's report."""
    if not args.folder.is_dir():
        raise StudyError(f"There is no folder {args.folder}.")
    for study in study_folders(args.folder):
        warn_of_other_rows(study, read_rows(study, read_manifest(study / "study.json"))[1])
    _report(args.folder, args)


def merge_command(args: Namespace) -> None:
    """Join shards into one folder, and report it."""
    take_over(args.out)
    merge_shards(args.out, args.folders)
    for folder in args.folders:
        for path in folder.glob("chemical*.csv") if not folder.samefile(args.out) else []:
            write_bytes(claim(args.out, path.name), path.read_bytes())
    _report(args.out, args)


def _default_folder(folder: Path, args: Namespace) -> Path:
    """Give each shard a folder of its own, since the shards run at the same time."""
    index, count = args.shard
    return folder if count == 1 else folder.with_name(f"{folder.name}-shard-{index}-of-{count}")


def _run(plan: Plan, folder: Path, args: Namespace) -> pd.DataFrame:
    only = getattr(args, "only", None)
    options = RunOptions(args.jobs, args.dask, args.retry_failed, args.debug, only)
    if args.debug or only:  # a progress bar would draw over the debugger
        return run(plan, folder, options)
    with progress_bar(plan.config.name) as progress:
        return run(plan, folder, options, progress)


def _run_one_fit(plan: Plan, args: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        summary = _run(plan, Path(folder), args)
    _refuse_total_failure(summary, "Add --debug to see where.")
    for row in summary.itertuples():
        output().print(f"{row.estimator}: {row.metric} = {row.mean:.7g}")


def _run_chemical(config: Config, folder: Path, args: Namespace) -> None:
    from tsgs.paper.chemical_study import chemical_plan, run_chemical

    estimators, seeds = chemical_plan(config)
    if args.shard != (1, 1) or args.only or args.debug:
        raise StudyError("--shard, --only and --debug belong to Monte Carlo studies.")
    if args.dry_run:
        output().print(f"{len(estimators) * len(seeds):,} fits of one small table.")
        return
    data = chemical_data(args.chemical, args.download)
    if data is None:
        raise StudyError(HOW_TO_GET)
    run_chemical(config, data, folder)
    _report(folder, args)


def _finish(
    folder: Path, summary: pd.DataFrame, args: Namespace, tables: Collection[str] = ()
) -> None:
    index, count = args.shard
    if count > 1:
        output().print(
            f"Shard {index}/{count} is in {folder}. When all are done, join them with "
            "`tsgs merge OUT DIR [DIR ...]`.",
            soft_wrap=True,
        )
    else:
        _report(folder, args, tables)
    _refuse_total_failure(summary, f"The tracebacks are in {folder}; --debug stops at the first.")


def _refuse_total_failure(summary: pd.DataFrame, advice: str) -> None:
    if "searched" in summary.attrs:  # there, failing is a finding
        return
    has_failed = summary["failures"] == summary["replicates"]
    if failed := [
        s for s, all_ in has_failed.groupby(STORED.series(summary)).all().items() if all_
    ]:
        raise StudyError(f"No fit of {', '.join(failed)} succeeded. {advice}")
    if failed := [m for m, all_ in has_failed.groupby(summary["metric"]).all().items() if all_]:
        raise StudyError(f"The metric {', '.join(failed)} failed for every fit. {advice}")


def _forecast(plan: Plan, folder: Path, args: Namespace) -> None:
    (replicates, scenarios, estimators), console = plan.shape, output()
    found = forecast(plan, folder, retry_failed=args.retry_failed)
    jobs = LocalWorkers(args.jobs).count
    size = (
        f"{scenarios:,} scenarios x {estimators} estimators x {'up to ' if plan.counts else ''}"
        f"{replicates:,} replicates = {plan.planned.sum():,} fits"
    )
    if plan.boxes:
        searching, confirming = most_fits(plan)
        size = (
            f"{len(plan.boxes):,} designs x {estimators} estimators x {len(plan.metrics)} metrics: "
            f"up to {searching:,} fits to search and {confirming:,} at the worst points, "
            f"{searching + confirming:,} fits"
        )
    console.print(
        f"{size}, of which {found.fits:,} are still to do.\n"
        f"Estimated time, from a few timed fits: {duration(found.seconds / jobs)} with {jobs} "
        f"{'workers' if jobs > 1 else 'worker'} ({duration(found.seconds)} of CPU time)."
    )
    if plan.keep_estimates:
        console.print(
            f"Their estimates will take about {filesize.decimal(found.disk_bytes)} of disk."
        )
    if plan.is_focused:
        console.print(
            "That is the next stage of a focused study; later ones depend on its results."
        )
    if failed := sum(row.failure is not None for row in found.trials):
        console.print(f"\n{failed} of the {len(found.trials)} timed fits failed.")
    for failure in found.failures[:10]:
        console.print(printable(f"{failure['estimator']}: {failure['message']}"), soft_wrap=True)
        console.print(f"  Repeat it with: {failure['command']}", soft_wrap=True)
    has_fitted = {row.key.estimator for row in found.trials if row.failure is None}
    for index in {row.key.estimator for row in found.trials} - has_fitted:
        raise StudyError(f"No timed fit of {plan.estimators[index].label} succeeded.")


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


def _report(folder: Path, args: Namespace, tables: Collection[str] = ()) -> None:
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
