"""Opening a results folder. Only JSON and Parquet are read; no code from the folder runs."""

import json
import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.csv_files import read_csv
from tsgs.core.errors import StudyError
from tsgs.study.config.manifest import (
    Manifest,
    Presentation,
    labelled,
    metric_columns,
    presentation_of,
)
from tsgs.study.statistics.focus import within_plan
from tsgs.study.statistics.summary import (
    REQUIRED,
    replicate_values,
    row_keys,
    setting_columns,
    summarise,
    with_ordered_columns,
)
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import COMPARISONS, SEARCH_DETAILS, read_manifest, study_folders
from tsgs.study.storage.migration import packaged_declarations, upgraded_presentation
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


def read_summary(path: Path) -> pd.DataFrame:
    """Read a summary.csv."""
    try:
        summary = read_csv(path, ["estimator", "contamination", "metric", "study", "case"])
        numbers = ["p", "n", "fraction", "k", "replicates", "failures", "mean", "mcse"]
        summary[numbers] = summary[numbers].apply(pd.to_numeric)
        for column in setting_columns(summary):  # a switch was written as text, and read as a bool
            summary[column] = summary[column].map(lambda v: json.dumps(v) if type(v) is bool else v)
        return with_ordered_columns(summary)
    except (KeyError, ValueError) as error:
        raise StudyError(
            f"{path} is not a summary with the columns {', '.join(REQUIRED)}: {error}"
        ) from None


@dataclass
class Results:
    """One study, with as much as is left of it: at least its summary."""

    name: str
    summary: pd.DataFrame
    presentation: Presentation
    values: pd.DataFrame | None = None  # of each row of the summary, with a column a replicate
    comparisons: dict[str, Any] = field(default_factory=dict)  # by metric, from comparisons.json
    worst_points: list[dict[str, Any]] | None = None  # from search.json
    stored: tuple[Path, Manifest, pd.DataFrame] | None = None  # its folder, manifest and rows


def open_results(source: Any) -> list[Results]:
    """Return the studies in a results folder, a `Study` or a summary."""
    if not isinstance(source, str | Path):
        return _in_memory(getattr(source, "summary", source), getattr(source, "results", None))
    if not (folder := Path(source).expanduser()).is_dir():
        raise StudyError(f"There is no folder {folder}.")
    studies = []
    for place in study_folders(folder):
        manifest = read_manifest(place / "study.json")
        if len(rows := rows_of(place, manifest)):
            summary, presentation = summarise(manifest, rows), presentation_of(manifest)
            columns = list(metric_columns(manifest, rows))
            values = replicate_values(rows, ["scenario", "estimator"], columns)
            stored = place, manifest, rows
            studies.append(Results(manifest["name"], summary, presentation, values, stored=stored))
    if not studies and (folder / "summary.csv").is_file():
        record, comparisons = provenance.read(folder), _read_json(folder / COMPARISONS)
        for name, summary in _by_study(read_summary(folder / "summary.csv")).items():
            presentation = _presentation(name, summary, record.get(name, {}))
            studies.append(Results(name, summary, presentation, None, comparisons.get(name, {})))
    for study in studies:
        study.worst_points = _read_json(folder / SEARCH_DETAILS).get("worst_points")
    return studies


def _in_memory(summary: pd.DataFrame, rows: pd.DataFrame | None) -> list[Results]:
    if not isinstance(summary, pd.DataFrame) or not set(REQUIRED) <= set(summary):
        raise StudyError("Pass a results folder, what run_study returns, or its summary.")
    attached, summary = summary.attrs, summary.copy()
    summary.attrs = {}  # or every step would copy them
    summary = with_ordered_columns(summary)  # without any that the user has added
    order = {metric: place for place, metric in enumerate(attached.get("metrics", []))}
    summary = summary.sort_values("metric", key=lambda names: names.map(order), kind="stable")
    studies = [
        Results(name, some, _presentation(name, some, attached))
        for name, some in _by_study(summary).items()
    ]
    if len(studies) == 1 and "row_keys" in attached:
        (study,) = studies
        # The replicates and a search's points go by the places that the rows had at first.
        places = {key: place for place, key in enumerate(attached["row_keys"].split())}
        first_places = [places.get(key, -1) for key in row_keys(study.summary)]
        study.worst_points = _moved(attached.get("search"), first_places)
        if rows is not None:
            keys = ["scenario", *(column for column in rows if column.startswith("estimator"))]
            values = replicate_values(rows, keys, attached["metrics"])
            study.values = values.reindex(first_places).reset_index(drop=True)
    return studies


def _moved(points: list[dict[str, Any]] | None, first_places: Any) -> list[dict[str, Any]] | None:
    """Return a search's worst points, for a summary that was sorted or filtered."""
    now = {first: place for place, first in enumerate(first_places)}
    return points and [
        point
        | {
            "row": now[point["row"]],
            "rows_of_all_estimators": [now[i] for i in point["rows_of_all_estimators"] if i in now],
        }
        for point in points
        if point["row"] in now
    ]


def _by_study(summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    names = summary.get("study", pd.Series("study", summary.index)).fillna("study")
    return {name: rows.reset_index(drop=True) for name, rows in summary.groupby(names, sort=False)}


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError):
        return {}


def _presentation(study: str, summary: pd.DataFrame, record: dict[str, Any]) -> Presentation:
    """Return what a study declares, from a record of that or, at least, from its summary."""
    if "better" not in summary or summary["better"].isna().all():
        return upgraded_presentation(study, None)
    if "presentation" in record:
        return upgraded_presentation(study, record["presentation"])
    presentation = Presentation(packaged_declarations())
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
