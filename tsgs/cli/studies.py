"""`tsgs paper` and `tsgs run`."""

import functools
import itertools
import logging
import sys
import tempfile
from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
from rich import filesize

from tsgs.cli.terminal import duration, output, progress_bar
from tsgs.core.errors import StudyError
from tsgs.core.formatting import printable
from tsgs.core.startup import import_quickly
from tsgs.paper.chemical_data import HOW_TO_GET, chemical_data
from tsgs.paper.studies import SUMMARIES, paper_config, studies_for
from tsgs.study.config.blocks import packaged_blocks
from tsgs.study.config.plan import Plan, make_plan
from tsgs.study.config.read import dump_yaml
from tsgs.study.config.resolve import Config, with_optional_experiment
from tsgs.study.execution.forecast import forecast
from tsgs.study.execution.processes import fork_supervisors
from tsgs.study.execution.runner import RunOptions, run
from tsgs.study.execution.search import most_fits
from tsgs.study.execution.workers import LocalWorkers
from tsgs.study.labels import STORED
from tsgs.study.storage.archive import is_results_folder, open_config
from tsgs.study.storage.folder import holds_a_study, set_aside_report, take_over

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
    _start_workers(configs, args)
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
        _reports().report(folder, args, tables)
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
        return
    _start_workers([config], args)
    if "data" in config.settings:
        _run_chemical(config, folder, args)
    elif args.chemical or args.download:
        raise StudyError("--chemical and --download belong to the chemical study alone.")
    elif args.dry_run:
        _forecast(make_plan(config, args.shard), folder, args)
    elif args.only:
        _run_one_fit(make_plan(config), args)
    else:
        _finish(folder, _run(make_plan(config, args.shard), folder, args), args)


def _start_workers(configs: list[Config], args: Namespace) -> None:
    """Fork the workers now, since making a plan runs the user's code."""
    if args.is_program and not args.dask:
        names = [name for config in configs for name in config.settings["estimators"]]
        has_ours = any(name in list(packaged_blocks("estimator")) for name in names)
        fork_supervisors(LocalWorkers(args.jobs).count, with_estimators=has_ours)


def _default_folder(folder: Path, args: Namespace) -> Path:
    """Give each shard a folder of its own, since the shards run at the same time."""
    index, count = args.shard
    return folder if count == 1 else folder.with_name(f"{folder.name}-shard-{index}-of-{count}")


def _run(plan: Plan, folder: Path, args: Namespace) -> pd.DataFrame:
    only = getattr(args, "only", None)
    options = RunOptions(args.jobs, args.dask, args.retry_failed, args.debug, only)
    if args.debug or only:  # a progress bar would draw over the debugger
        return run(plan, folder, options)
    with progress_bar(plan.config.name) as show:
        calls = itertools.count()

        def progress(done: int, total: int) -> None:
            show(done, total)
            if next(calls):  # the first comes before the workers have their tasks
                _reports()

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
    _reports().report(folder, args)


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
        _reports().report(folder, args, tables)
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


@functools.cache
def _reports() -> Any:
    """Import what draws reports, which takes so long that it is best done during the fits."""
    return import_quickly("tsgs.cli.reports")
