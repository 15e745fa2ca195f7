"""Merging the shards of a study, which ran as separate jobs, into one results folder."""

import json
import re
import uuid
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsgs.core.code_hash import digest
from tsgs.core.errors import StudyError
from tsgs.core.files import write_bytes, write_text
from tsgs.core.validation import listed
from tsgs.study.config.manifest import KEYS, Manifest, metric_columns, metric_of
from tsgs.study.config.read import ARCHIVE
from tsgs.study.plugins.block import BlockRecord
from tsgs.study.statistics.focus import planned_counts
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import (
    VERSIONS,
    exclusive,
    holds_a_study,
    read_manifest,
    refuse_later_format,
    set_aside_report,
    study_folders,
    write_manifest,
)
from tsgs.study.storage.results import rows_of
from tsgs.study.storage.rows import add_file, agree, read_file


def merge_shards(out: Path, folders: Sequence[Path]) -> None:
    """Check that the folders hold every shard of the same studies, and copy them into `out`."""
    shards: dict[str, dict[Path, Manifest]] = defaultdict(dict)  # by the study's place under `out`
    for folder in folders:
        if not (studies := study_folders(folder)):
            raise StudyError(f"{folder} holds no results of a study.")
        for study in studies:
            shards["" if study == folder else study.name][study] = read_manifest(
                study / "study.json"
            )
    if len(shards) > 1 and ("" in shards or holds_a_study(out)):
        raise StudyError("A single study cannot be merged with a folder of several studies.")
    for manifests in shards.values():
        _check_same_study(manifests)
        _check_complete(manifests)
    for name, manifests in shards.items():
        _copy(manifests, out / name)


def _check_same_study(manifests: dict[Path, Manifest]) -> None:
    (first_folder, first), *others = manifests.items()
    for folder, manifest in others:
        if difference := _difference(first, manifest):
            raise StudyError(f"{folder} does not match {first_folder}: {difference}.")


def _difference(first: Manifest, other: Manifest) -> str | None:
    """Say what makes two manifests different studies, if anything."""
    if _shard(first)[1] != _shard(other)[1]:
        return f"it is one of {_shard(other)[1]} shards, not of {_shard(first)[1]}"
    if _contents(first) == _contents(other):
        if first.get("streams") != other.get("streams"):
            return "its version of NumPy draws other random numbers"
        ours, theirs = ({tuple(key): v for *key, v in m.get("trial", [])} for m in (first, other))
        for key in sorted(ours.keys() & theirs.keys()):
            if not agree(ours[key], theirs[key]):
                _, _, estimator, metric, _ = key
                label, name = (
                    first["estimators"][estimator]["label"],
                    first["metrics"][metric]["label"],
                )
                return (
                    f"its plug-ins behaved differently. For one sample, {label} has {name} = "
                    f"{theirs[key]:.7g} there, not {ours[key]:.7g}"
                )
        return None
    for setting in first["config"] | other["config"]:
        if (there := other["config"].get(setting)) != (here := first["config"].get(setting)):
            return f"it has {setting} = {there}, not {here}"
    known = {block["code"] for block in _blocks(first)}
    changed = [block["label"] for block in _blocks(other) if block["code"] not in known]
    return f"it was run with other code for {', '.join(changed) or 'the simulation'}"


def _blocks(manifest: Manifest) -> list[BlockRecord]:
    return manifest["models"] + manifest["estimators"] + manifest["metrics"]


def _ids(manifest: Manifest) -> list[str]:
    return [block["id"] for block in _blocks(manifest)] + [s["id"] for s in manifest["scenarios"]]


def _contents(manifest: Manifest) -> list[Any]:
    """Return what makes a study, without the versions that its plug-ins have in one folder."""
    codes = {block["id"]: (block["name"], block["code"]) for block in _blocks(manifest)}
    scenarios: list[Any] = manifest["scenarios"]
    settings = [[codes.get(v, v) for key, v in s.items() if key != "id"] for s in scenarios]
    sampling = manifest.get("sampling") or _ids(manifest)  # which covered it before format 4
    return [manifest["replicates"], manifest.get("counts"), *codes.values(), settings, sampling]


def _check_complete(manifests: dict[Path, Manifest]) -> None:
    first = next(iter(manifests.values()))
    count = _shard(first)[1]
    if absent := set(range(1, count + 1)) - {
        _shard(manifest)[0] for manifest in manifests.values()
    }:
        names = listed("shard", (f"{index}/{count}" for index in sorted(absent)))
        raise StudyError(f"{first['name']} lacks {names}. Run what is missing, and merge again.")
    if count == 1:  # whole runs, which may be focused or partial
        return
    for folder, manifest in manifests.items():
        (index, _), rows = _shard(manifest), rows_of(folder, manifest)
        made = np.count_nonzero(rows["replicate"] % count == index - 1)
        wanted = (planned_counts(manifest, rows) + count - index) // count
        if lacking := wanted.sum() - made:
            raise StudyError(
                f"The shard {index}/{count} in {folder} lacks {lacking:,} fits. Run its command "
                "again to finish it."
            )


def _shard(manifest: Manifest) -> list[int]:
    return list(manifest.get("shard", [1, 1]))


def _copy(manifests: dict[Path, Manifest], out: Path) -> None:
    """Copy the shards' files, with each of their ids replaced by that of the joined study."""
    first_folder, first = next(iter(manifests.items()))
    runs = [run for folder in manifests for run in provenance.runs_of(folder)]
    with exclusive(out):
        refuse_later_format(out)
        ids = _ids(first)
        if any(_contradicts(out, first, folder, own) for folder, own in manifests.items()):
            ids = [digest(each, uuid.uuid4().hex) for each in ids]  # so that no old row stands in
        text = _with_ids(
            json.dumps(first | {"shard": [1, 1]}), dict(zip(_ids(first), ids, strict=True))
        )
        set_aside_report(out, [joined := json.loads(text)])
        for folder, manifest in manifests.items():
            renamed = {old: new for old, new in zip(_ids(manifest), ids, strict=True) if old != new}
            for path in [*folder.glob("rows/*.parquet"), *folder.glob("estimates/*.parquet")]:
                _copy_table(path, out / path.parent.name, renamed)
            for path in folder.glob("tracebacks/*.json"):
                write_text(
                    out / "tracebacks" / path.name, _with_ids(path.read_text("utf-8"), renamed)
                )
        for path in filter(
            Path.is_file, [first_folder / VERSIONS, *first_folder.glob(f"{ARCHIVE}/**/*")]
        ):
            write_bytes(out / path.relative_to(first_folder), path.read_bytes())
        write_manifest(out, joined)
        provenance.note_manifest(out, joined, runs)


def _contradicts(out: Path, joined: Manifest, folder: Path, manifest: Manifest) -> bool:
    """Return whether `out` holds other values for a shard's fits, under the ids that they get."""

    def values(place: Path, own: Manifest) -> pd.DataFrame:
        rows = rows_of(place, own).set_index(KEYS)
        return rows.rename(columns=(names := metric_columns(own, rows)))[list(names.values())]

    stored, new = values(out, joined).align(values(folder, manifest), "inner")
    return not agree(stored.to_numpy(float), new.to_numpy(float))


def _copy_table(path: Path, folder: Path, renamed: dict[str, str]) -> None:
    if not renamed:
        write_bytes(folder / path.name, path.read_bytes())
    elif (table := read_file(path, KEYS)) is not None:
        # Rows that are out of date in the shard may bear the very ids that its others now get.
        stale = pa.array(set(renamed.values()) - set(renamed), pa.string())
        is_stale = pc.or_(*(pc.is_in(table[key], stale) for key in ("scenario", "estimator")))
        names = [name for name in table.column_names if metric_of(name) not in stale.to_pylist()]
        table = table.filter(pc.invert(is_stale)).select(names)
        for name in {"scenario", "estimator", "failed_metrics"} & set(names):
            texts = [text and _with_ids(text, renamed) for text in table[name].to_pylist()]
            table = table.set_column(names.index(name), name, pa.array(texts, pa.string()))
        table = table.rename_columns([_with_ids(name, renamed) for name in names])
        add_file(folder, table, f"{path.stem}-{digest(renamed)[:8]}.parquet")


def _with_ids(text: str, renamed: dict[str, str]) -> str:
    return re.sub(r"\b[0-9a-f]{16}\b", lambda found: renamed.get(found[0], found[0]), text)
