"""`tsgs paper`, `tsgs run` and `tsgs report`."""

import logging
import math
from argparse import Namespace
from pathlib import Path

import yaml
from rich import filesize

from tsgs.cli.terminal import duration, output, progress_bar
from tsgs.core.errors import StudyError
from tsgs.paper.chemical_data import HOW_TO_GET, chemical_data
from tsgs.paper.chemical_study import chemical_plan, run_chemical
from tsgs.paper.report import report_with_paper
from tsgs.paper.studies import SIMULATIONS, paper_config
from tsgs.report.formats import show
from tsgs.study.config.plan import Plan, make_plan
from tsgs.study.config.settings import load_config
from tsgs.study.execution import runner
from tsgs.study.execution.forecast import forecast
from tsgs.study.execution.workers import LocalWorkers
from tsgs.study.storage.store import has_store

log = logging.getLogger("tsgs")


def paper_command(args: Namespace) -> None:
    """Run the paper's studies, each in a folder of its own, and report them together."""
    folder = args.out or Path("runs/paper")
    if has_store(folder):
        raise StudyError(f"{folder} holds a single study. Choose another --out.")
    data = chemical_data(args.chemical, args.download)
    full = args.full or args.focus
    if not full:
        log.info("This is a reduced study. `tsgs paper --full` runs the paper's whole design.")
    for name in SIMULATIONS:
        _run(make_plan(paper_config(name, full=full, focus=args.focus)), folder / name, args)
    if data is not None:
        run_chemical(paper_config("chemical", full=full), data, folder)
    _report(folder)
    if data is None:
        output().print(HOW_TO_GET)


def run_command(args: Namespace) -> None:
    """Run one experiment and report it."""
    config = load_config(args.experiment, args.overrides)
    folder = args.out or Path("runs") / config.name
    if args.cfg:
        print(yaml.safe_dump(config.describe(), sort_keys=False, default_flow_style=None), end="")
        return
    if "data" in config.settings:
        estimators, seeds = chemical_plan(config)
        if args.dry_run:
            output().print(f"{len(estimators) * len(seeds):,} fits of one small table.")
            return
        data = chemical_data(args.chemical, args.download)
        if data is None:
            raise StudyError(HOW_TO_GET)
        run_chemical(config, data, folder)
    elif args.chemical or args.download:
        raise StudyError("--chemical and --download belong to the chemical study alone.")
    elif args.dry_run:
        _forecast(make_plan(config), folder, args)
        return
    else:
        _run(make_plan(config), folder, args)
    _report(folder, args.x)


def report_command(args: Namespace) -> None:
    """Redraw a folder's report."""
    if not args.folder.is_dir():
        raise StudyError(f"There is no folder {args.folder}.")
    _report(args.folder, args.x)


def _run(plan: Plan, folder: Path, args: Namespace) -> None:
    with progress_bar(plan.config.name) as progress:
        runner.run(plan, folder, args.jobs, args.dask, progress, retry_failed=args.retry_failed)


def _forecast(plan: Plan, folder: Path, args: Namespace) -> None:
    replicates, scenarios, estimators = plan.shape
    fits, seconds, disk_bytes = forecast(plan, folder, retry_failed=args.retry_failed)
    jobs = LocalWorkers(args.jobs).count
    output().print(
        f"{scenarios:,} scenarios x {estimators} estimators x {replicates:,} replicates = "
        f"{math.prod(plan.shape):,} fits, of which {fits:,} are still to do.\n"
        f"Estimated time, from a few timed fits: {duration(seconds / jobs)} with {jobs} "
        f"worker{'s' * (jobs > 1)} ({duration(seconds)} of CPU time)."
    )
    if plan.keep_estimates:
        output().print(f"Their estimates will take about {filesize.decimal(disk_bytes)} of disk.")
    if plan.is_focused:
        output().print(
            "That is the next stage of a focused study; later ones depend on its results."
        )


def _report(folder: Path, x: str | None = None) -> None:
    console = output()
    for table in report_with_paper(folder, x):
        show(table, console)
    console.print(
        f"\nTables and figures are in {folder}; open {folder / 'report.html'}.", soft_wrap=True
    )
