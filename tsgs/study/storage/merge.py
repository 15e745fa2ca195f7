"""Merging the shards of a study, which ran as separate jobs, into one results folder."""

import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tsgs.core.errors import StudyError
from tsgs.core.files import replacing
from tsgs.core.validation import listed
from tsgs.study.config.manifest import Manifest
from tsgs.study.plugins.block import BlockRecord
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import (
    exclusive,
    holds_a_study,
    read_manifest,
    refuse_later_format,
    study_folders,
    write_manifest,
)
from tsgs.study.storage.rows import read_rows

_COPIED = ["rows/*.parquet", "estimates/*.parquet", "tracebacks/*.json", "revisions.json"]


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
        return None
    for key in first["config"] | other["config"]:
        if (theirs := other["config"].get(key)) != (ours := first["config"].get(key)):
            return f"it has {key} = {theirs}, not {ours}"
    known = {block["id"] for block in _blocks(first)}
    changed = [b["label"] for b in _blocks(other) if b["id"] not in known]
    return f"it was run with other code for {', '.join(changed) or 'the simulation'}"


def _blocks(manifest: Manifest) -> list[BlockRecord]:
    return manifest["models"] + manifest["estimators"] + manifest["metrics"]


def _contents(manifest: Manifest) -> list[Any]:
    ids = [block["id"] for block in _blocks(manifest)] + [s["id"] for s in manifest["scenarios"]]
    return [manifest["replicates"], *ids]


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
    fits_each = len(first["scenarios"]) * len(first["estimators"])
    for folder, manifest in manifests.items():
        index, replicates = _shard(manifest)[0], read_rows(folder, manifest)[0]["replicate"]
        made = np.count_nonzero(replicates % count == index - 1)
        if lacking := fits_each * len(range(index - 1, manifest["replicates"], count)) - made:
            raise StudyError(
                f"The shard {index}/{count} in {folder} lacks {lacking:,} fits. Run its command "
                "again to finish it."
            )


def _shard(manifest: Manifest) -> list[int]:
    return list(manifest.get("shard", [1, 1]))


def _copy(manifests: dict[Path, Manifest], out: Path) -> None:
    manifest = next(iter(manifests.values())) | {"shard": [1, 1]}
    runs = [run for folder in manifests for run in provenance.runs_of(folder)]
    with exclusive(out):
        refuse_later_format(out)
        for folder in manifests:
            for path in (path for pattern in _COPIED for path in folder.glob(pattern)):
                with replacing(out / path.relative_to(folder)) as scratch:
                    shutil.copyfile(path, scratch)
        write_manifest(out, manifest)
        provenance.note_manifest(out, manifest, runs)
