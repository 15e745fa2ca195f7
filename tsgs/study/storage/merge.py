"""Merging the shards of a study, which ran as separate jobs, into one results folder."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.core.errors import StudyError
from tsgs.core.files import claim, write_bytes
from tsgs.core.validation import listed
from tsgs.study.config.manifest import KEYS, Manifest, metric_columns, metric_of
from tsgs.study.statistics.focus import planned_counts
from tsgs.study.storage import provenance
from tsgs.study.storage.archive import replace_archive
from tsgs.study.storage.folder import (
    ARCHIVE,
    SEARCH_DETAILS,
    SEARCHED,
    exclusive,
    holds_a_study,
    read_manifest,
    set_aside_report,
    study_folders,
    write_manifest,
)
from tsgs.study.storage.rows import agree, read_rows

# Each of these is named after its content or its moment, so copies cannot collide.
_PARTS = ["rows/*.parquet", "estimates/*.parquet", "search/rows/*.parquet", "tracebacks/*.json"]


def merge_shards(out: Path, folders: Sequence[Path]) -> None:
    """Check that the folders hold every shard of the same studies, and copy them into `out`."""
    shards: dict[str, dict[Path, Manifest]] = defaultdict(dict)  # by the study's place under `out`
    for folder in folders:
        if not (studies := study_folders(folder)):
            raise StudyError(f"{folder} holds no results of a study.")
        for study in studies:
            place = "" if study == folder else study.name
            shards[place][study] = read_manifest(study / "study.json")
    if len(shards) > 1 and ("" in shards or holds_a_study(out)):
        raise StudyError("A single study cannot be merged with a folder of several studies.")
    for place, manifests in shards.items():
        (first_folder, first), *others = manifests.items()
        for folder, manifest in others:
            if difference := _difference(first, manifest):
                raise StudyError(f"{folder} does not match {first_folder}: {difference}.")
        rows = {folder: read_rows(folder, first)[0] for folder in [*manifests, out / place]}
        _check_complete(manifests, rows)
        _check_shared_rows(first, rows)
    for place, manifests in shards.items():
        _copy(manifests, out / place)


def _difference(first: Manifest, other: Manifest) -> str | None:
    """Say what makes two manifests different studies, if anything."""

    def ids(manifest: Any, *parts: str) -> list[str]:
        return [entry["id"] for part in parts for entry in manifest[part]]

    def contents(manifest: Manifest) -> list[Any]:
        parts = ids(manifest, "scenarios", "estimators", "metrics")
        return [manifest["replicates"], manifest["counts"], parts]

    if first["shard"][1] != other["shard"][1]:
        return f"it is one of {other['shard'][1]} shards, not of {first['shard'][1]}"
    if contents(first) == contents(other):
        return None
    for there, here in [(other["config"], first["config"]), (other["versions"], first["versions"])]:
        for key in here | there:
            if there.get(key) != here.get(key):
                return f"it has {key} = {there.get(key)}, not {here.get(key)}"
    known = ids(first, "models", "estimators", "metrics")
    blocks = other["models"] + other["estimators"] + other["metrics"]
    changed = [block["label"] for block in blocks if block["id"] not in known]
    return f"it was run with other code or files for {', '.join(changed) or 'the simulation'}"


def _check_complete(manifests: dict[Path, Manifest], rows: dict[Path, pd.DataFrame]) -> None:
    first = next(iter(manifests.values()))
    count = first["shard"][1]
    if absent := set(range(1, count + 1)) - {each["shard"][0] for each in manifests.values()}:
        names = listed("shard", (f"{index}/{count}" for index in sorted(absent)))
        raise StudyError(f"{first['name']} lacks {names}. Run what is missing, and merge again.")
    for folder, manifest in manifests.items() if count > 1 else []:  # a whole run may be partial
        index, made = manifest["shard"][0], rows[folder]
        counts = planned_counts(manifest, made)
        is_due = (made["replicate"] % count == index - 1) & (
            made["replicate"] < counts[made["scenario"], made["estimator"]]
        )
        if lacking := ((counts + count - index) // count).sum() - np.count_nonzero(is_due):
            raise StudyError(
                f"The shard {index}/{count} in {folder} lacks {lacking:,} fits. Run its command "
                "again to finish it."
            )


def _check_shared_rows(manifest: Manifest, rows: dict[Path, pd.DataFrame]) -> None:
    """Refuse folders that differ in a fit that they share, as all do with the first of plug-ins."""
    joined = pd.concat({str(folder): some for folder, some in rows.items() if len(some)} or rows)
    steady = [metric["id"] for metric in manifest["metrics"] if not metric["is_timing"]]
    joined = joined[joined["failure"].isna() & joined.duplicated(KEYS, keep=False)]
    for column, name in metric_columns(manifest, joined).items():
        first = joined.groupby(KEYS)[column].transform("first")
        differs = joined[column].notna() & ~agree(joined[column], first)
        if metric_of(column) in steady and differs.any():
            other = joined[differs].iloc[0]
            one = joined[joined[KEYS].eq(other[KEYS]).all(axis=1)].dropna(subset=column).iloc[0]
            raise StudyError(
                f"{other.name[0]} does not match {one.name[0]}: its plug-ins behaved differently. "
                f"For one sample, {manifest['estimators'][one['estimator']]['label']} has {name} = "
                f"{other[column]:.7g} there, not {one[column]:.7g}."
            )


def _copy(manifests: dict[Path, Manifest], out: Path) -> None:
    first_folder, first = next(iter(manifests.items()))
    joined: Any = first | {"shard": [1, 1]}
    runs = [run for folder in manifests for run in provenance.runs_of(folder)]
    with exclusive(out):
        set_aside_report(out, [joined])
        for folder in manifests:
            for path in (path for pattern in _PARTS for path in folder.glob(pattern)):
                if not (target := out / path.relative_to(folder)).exists():
                    write_bytes(target, path.read_bytes())
        for name in [SEARCHED, SEARCH_DETAILS]:
            if (first_folder / name).is_file():
                write_bytes(claim(out, name), (first_folder / name).read_bytes())
        archive = first_folder / ARCHIVE
        paths = filter(Path.is_file, archive.rglob("*"))
        replace_archive(out, {p.relative_to(archive).as_posix(): p.read_bytes() for p in paths})
        write_manifest(out, joined)
        provenance.note_manifest(out, joined, runs)
