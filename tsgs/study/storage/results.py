"""Opening a results folder. Only JSON and Parquet are read; no code from the folder runs."""

import json
import logging
from pathlib import Path

import pandas as pd

from tsgs.core.csv_files import read_csv
from tsgs.core.errors import StudyError
from tsgs.study.config.design import SCENARIO_COLUMNS, Design, labelled
from tsgs.study.config.presentation import Presentation, presentation_of
from tsgs.study.statistics.focus import within_plan
from tsgs.study.statistics.summary import REQUIRED, setting_columns, summarise, with_ordered_columns
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import read_design, study_folders
from tsgs.study.storage.rows import read_rows

log = logging.getLogger("tsgs")


def load_results(folder: str | Path, *, earlier: bool = False) -> pd.DataFrame:
    """Return one row per replicate, scenario and estimator of a finished or partial run.

    Parameters
    ----------
    folder : path
        What `tsgs run` or `tsgs paper` wrote.
    earlier : bool, default=False
        Return the rows of every design that was run in the folder, not just the latest.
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
            design = read_design(path)
            frame = labelled(design, rows_of(study, design))
            frames.append(frame.assign(design=path.stem) if earlier else frame)
    if not frames:
        raise StudyError(f"{folder} holds no per-replicate results.")
    return pd.concat(frames, ignore_index=True)


def rows_of(folder: Path, design: Design) -> pd.DataFrame:
    """Return the stored rows that a design plans for."""
    return within_plan(design, read_rows(folder, design)[0])


def load_summary(folder: Path) -> pd.DataFrame:
    """Summarise what the folder's rows hold now or, if it has none, read summary.csv."""
    frames = []
    for study in study_folders(folder):
        design = read_design(study / "study.json")
        frames.append(summarise(design, rows_of(study, design)))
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
    """Return what a study declares: from its design, its provenance or, at least, its summary."""
    for part in study_folders(folder) if folder else []:
        if (design := read_design(part / "study.json"))["name"] == study:
            return presentation_of(design)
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
    """Say that a folder holds rows that its latest design leaves out."""
    if count:
        log.warning(
            "%s holds %s rows from other settings or code. They are kept, but left out of this "
            "summary; tsgs.load_results(folder, earlier=True) returns them.",
            folder,
            f"{count:,}",
        )
