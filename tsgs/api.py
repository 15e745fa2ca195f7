"""Running a study from Python."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tsgs.core.errors import StudyError, interruptible
from tsgs.study.config.plan import make_plan
from tsgs.study.config.resolve import Experiment, with_optional_experiment
from tsgs.study.execution.runner import RunOptions, run
from tsgs.study.statistics.summary import row_keys
from tsgs.study.storage.archive import open_config
from tsgs.study.storage.results import load_results


class Study(NamedTuple):
    """The summary of a study and its rows, one for each fit. A notebook shows its tables."""

    summary: pd.DataFrame
    results: pd.DataFrame

    @property
    def searched(self) -> pd.DataFrame:
        """The rows of the summary at each estimator's own worst point, if the study searched."""
        return self.summary.loc[self.summary.attrs.get("searched", [])].reset_index(drop=True)

    def _repr_html_(self) -> str:
        from tsgs.paper.published import beside  # reports load matplotlib
        from tsgs.report.study.contents import tables_as_html

        return tables_as_html(self, beside)


def run_study(
    experiment: Experiment = None,
    *overrides: str,
    out: str | Path | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    report: bool = False,
    retry_failed: bool = False,
    debug: bool = False,
    only: tuple[int, int, int] | None = None,
    shard: tuple[int, int] = (1, 1),
    **settings: Any,
) -> Study:
    """Run a Monte Carlo study and return its `summary` and per-replicate `results`.

    Parameters
    ----------
    experiment : str, path, dict or DictConfig, optional
        A packaged experiment's name, a YAML file, a results folder to repeat, or the settings
        themselves. Without it, the study starts from the default settings.
    *overrides : str
        As on the command line, such as ``"estimator.tsgs.alpha=0.9,0.99"``.
    out : path, optional
        A folder to keep and resume the results in. Without it or `hydra.run.dir`, nothing is kept.
    jobs : int, optional
        Worker processes; all cores by default.
    dask : str, optional
        The address of a Dask scheduler to run on.
    report : bool, default=False
        Write the tables, figures and report.html to `out` too.
    retry_failed : bool, default=False
        Fit again what the folder holds as failures.
    debug : bool, default=False
        Fit in this process, stored failures included, and raise a plug-in's first error, so that
        `breakpoint()` and a notebook's debugger work.
    only : (int, int, int), optional
        Make just this fit, and keep nothing: a replicate, a scenario and an estimator, as the
        report gives them for each failure.
    shard : (int, int), default=(1, 1)
        Make only the I-th of N shares of the replicates. `tsgs merge` joins the folders.
    **settings
        Any setting. Where a name chooses a block, a function, class or estimator object will do,
        or a dict of them by label. A text such as ``"interval(1, 100)"`` is searched for each
        estimator's worst point, which `searched` then holds.

    Examples
    --------
    >>> import tsgs
    >>> study = tsgs.run_study(p=4, contamination="icm", k=50, replicates=5, jobs=1)
    >>> study.summary.sort_values("mean")["estimator"].tolist()
    ['2SGS', 'MLE']
    """
    config = open_config(*with_optional_experiment(experiment, overrides), settings)
    out = out or config.run_dir
    if report and not out:
        raise StudyError("A report needs a folder: pass out=.")
    plan, options = make_plan(config, shard), RunOptions(jobs, dask, retry_failed, debug, only)
    out = None if only else out
    with (
        interruptible(),
        contextlib.nullcontext(out) if out else tempfile.TemporaryDirectory() as place,
    ):
        folder = Path(place).expanduser()
        summary = run(plan, folder, options)
        summary.attrs["presentation"] = plan.describe()["presentation"]  # for tables and plots
        summary.attrs["row_keys"] = " ".join(row_keys(summary))  # a list would be slow to copy
        summary.attrs["metrics"] = list(summary["metric"].unique())
        if report:
            from tsgs.paper.report import report_with_paper

            report_with_paper(folder)
        return Study(summary, load_results(folder))
