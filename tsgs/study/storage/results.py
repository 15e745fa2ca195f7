"""Opening a results folder. Only JSON and Parquet are read; no code from the folder runs."""

import json
import logging
from pathlib import Path

import pandas as pd

from tsgs.core.csv_files import read_csv
from tsgs.core.errors import StudyError, unknown
from tsgs.study.config.manifest import (
    SCENARIO_COLUMNS,
    Manifest,
    Presentation,
    estimator_labels,
    known_metric,
    labelled,
    metric_name,
    presentation_of,
    settings_of,
)
from tsgs.study.statistics.focus import within_plan
from tsgs.study.statistics.summary import REQUIRED, setting_columns, summarise, with_ordered_columns
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import read_manifest, study_folders
from tsgs.study.storage.rows import read_rows

log = logging.getLogger("tsgs")


def load_results(folder: str | Path, *, earlier: bool = False) -> pd.DataFrame:
    """Return one row per replicate, scenario and estimator of a finished or partial run.

    Parameters
    ----------
    folder : path
        What `tsgs run` or `tsgs paper` wrote.
    earlier : bool, default=False
        Return the rows of every manifest that was run in the folder, not just the latest.
        A `design` column tells them apart, and a row that two designs share is in both.

    Examples
    --------
    >>> import tempfile, tsgs
    >>> folder = tempfile.TemporaryDirectory()
    >>> _ = tsgs.run_study(p=3, contamination="icm", k=9, replicates=2, out=folder.name, jobs=1)
    >>> tsgs.load_results(folder.name)["estimator"].tolist()
    ['MLE', 'MLE', '2SGS', '2SGS']
    >>> folder.cleanup()
    """
    frames = []
    for study in study_folders(Path(folder).expanduser()):
        for path in sorted(study.glob("designs/*.json")) if earlier else [study / "study.json"]:
            manifest = read_manifest(path)
            frame = labelled(manifest, rows_of(study, manifest))
            frames.append(frame.assign(design=path.stem) if earlier else frame)
    if not frames:
        raise StudyError(f"{folder} holds no per-replicate results.")
    return pd.concat(frames, ignore_index=True)


def rows_of(folder: Path, manifest: Manifest) -> pd.DataFrame:
    """Return the stored rows that a manifest plans for."""
    return within_plan(manifest, read_rows(folder, manifest)[0])


def load_summary(folder: Path) -> pd.DataFrame:
    """Summarise what the folder's rows hold now or, if it has none, read summary.csv."""
    frames = []
    for study in study_folders(folder):
        manifest = read_manifest(study / "study.json")
        frames.append(summarise(manifest, rows_of(study, manifest)))
    frames = [frame for frame in frames if len(frame)]
    if frames:
        return with_ordered_columns(pd.concat(frames, ignore_index=True))
    path = folder / "summary.csv"
    if not path.is_file():
        return pd.DataFrame(columns=REQUIRED)
    try:
        summary = read_csv(path, ["estimator", "contamination", "metric", "study", "case"])
        numbers = [*SCENARIO_COLUMNS[1:], *REQUIRED[-4:]]
        summary[numbers] = summary[numbers].apply(pd.to_numeric)
        for column in setting_columns(summary):  # a switch was written as text, and read as a bool
            summary[column] = summary[column].map(lambda v: json.dumps(v) if type(v) is bool else v)
        return with_ordered_columns(summary)
    except (KeyError, ValueError) as error:
        raise StudyError(
            f"{path} is not a summary with the columns {', '.join(REQUIRED)}: {error}"
        ) from None


def load_presentation(folder: Path | None, study: str, summary: pd.DataFrame) -> Presentation:
    """Return what a study declares: from its manifest, its provenance or, at least, its summary."""
    for part in study_folders(folder) if folder else []:
        if (manifest := read_manifest(part / "study.json"))["name"] == study:
            return presentation_of(manifest)
    if "presentation" in summary.attrs:
        return Presentation(**summary.attrs["presentation"])
    if "better" not in summary or summary["better"].isna().all():
        return Presentation.of_format_1(study)
    record = provenance.read(folder).get(study, {}) if folder else {}
    if "presentation" in record:
        return Presentation(**record["presentation"])
    presentation = Presentation.of_packaged_blocks()
    for metric, better in summary.groupby("metric")["better"].first().items():
        packaged = presentation.blocks["metric"].get(metric, {})
        target = {"target": float(better.split()[-1])} if better.startswith("nearest") else {}
        presentation.blocks["metric"][metric] = (
            packaged | target | {"higher_is_better": better == "higher"}
        )
    return presentation


def warn_of_other_rows(folder: Path, count: int) -> None:
    """Say that a folder holds rows that its latest manifest leaves out."""
    if count:
        log.warning(
            "%s holds %s rows from other settings or code. They are kept, but left out of this "
            "summary; tsgs.load_results(folder, earlier=True) returns them.",
            folder,
            f"{count:,}",
        )


def compare(folder: str | Path, first: str, second: str, metric: str = "lrt") -> pd.DataFrame:
    """Return the mean of `first`'s metric minus `second`'s, with a row for each scenario.

    Parameters
    ----------
    folder : path
        What `run_study(out=...)`, `tsgs run` or `tsgs paper` wrote.
    first, second : str
        Labels or names of estimators; for a swept one, as in ``"2SGS (alpha=0.9)"``.
    metric : str, default="lrt"
        The metric to compare them by.

    Returns
    -------
    DataFrame
        The settings; `difference` and its Monte Carlo standard error `mcse`, over the `pairs`
        replicates in which both have a value; and `failures`, the number in which either failed.

    Examples
    --------
    >>> import tempfile, tsgs
    >>> with tempfile.TemporaryDirectory() as out:
    ...     _ = tsgs.run_study(p=4, contamination="icm", k=20, replicates=9, out=out, jobs=1)
    ...     found = tsgs.compare(out, "2SGS", "MLE")
    >>> bool(found["difference"][0] < -2 * found["mcse"][0])
    True
    """
    frames, problems = [], [StudyError(f"{folder} holds no per-replicate results.")]
    for study in study_folders(Path(folder).expanduser()):
        manifest = read_manifest(study / "study.json")
        try:
            chosen = [_estimator(manifest, name) for name in (first, second)]
            column = _metric(manifest, metric)
        except StudyError as problem:  # of several studies, some may have them
            problems.insert(-1, problem)
            continue
        rows = rows_of(study, manifest).set_index(["scenario", "replicate"])
        a, b = (rows.loc[rows["estimator"] == index, [column, "failure"]] for index in chosen)
        gaps = (a[column] - b[column]).groupby("scenario")
        failed = (a["failure"].notna() | b["failure"].notna()).groupby("scenario").sum()
        found = pd.DataFrame(
            {
                "difference": gaps.mean(),
                "mcse": gaps.sem(),
                "pairs": gaps.count(),
                "failures": failed,
            }
        )
        settings = settings_of(manifest, found.index, [0] * len(found)).filter(
            regex="^(?!estimator)"
        )
        frames.append(pd.concat([settings, found.reset_index(drop=True)], axis=1))
    if not frames:
        raise problems[0]
    return pd.concat(frames, ignore_index=True)


def _estimator(manifest: Manifest, name: str) -> int:
    blocks = manifest["estimators"]
    series = estimator_labels(manifest)
    if name in series:
        return series.index(name)
    found = [i for i, block in enumerate(blocks) if name in (block["label"], block["name"])]
    if len(found) > 1:
        raise StudyError(f"{name!r} is swept. Choose from: {'; '.join(series[i] for i in found)}.")
    if not found:
        raise unknown("estimator", name, series)
    return found[0]


def _metric(manifest: Manifest, name: str) -> str:
    ids = {metric_name(metric, manifest["metrics"]): metric["id"] for metric in manifest["metrics"]}
    return str(ids[known_metric(name, list(ids))])
