"""Merging the shards of a study, which ran as separate jobs, into one results folder."""

import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tsgs.core.errors import StudyError
from tsgs.core.files import replacing
from tsgs.core.validation import listed
from tsgs.study.config.design import Design
from tsgs.study.storage import provenance
from tsgs.study.storage.folder import (
    exclusive,
    holds_a_study,
    read_design,
    refuse_later_format,
    study_folders,
    write_design,
)
from tsgs.study.storage.rows import read_rows

_COPIED = ["rows/*.parquet", "estimates/*.parquet", "tracebacks/*.json", "revisions.json"]
_BLOCKS = ["models", "estimators", "metrics"]


def merge_shards(out: Path, folders: Sequence[Path]) -> None:
    """Check that the folders hold every shard of the same studies, and copy them into `out`."""
    shards: dict[str, dict[Path, Design]] = defaultdict(dict)  # by the study's place under `out`
    for folder in folders:
        if not (studies := study_folders(folder)):
            raise StudyError(f"{folder} holds no results of a study.")
        for study in studies:
            shards["" if study == folder else study.name][study] = read_design(study / "study.json")
    if len(shards) > 1 and ("" in shards or holds_a_study(out)):
        raise StudyError("A single study cannot be merged with a folder of several studies.")
    for designs in shards.values():
        _check_same_study(designs)
        _check_complete(designs)
    for name, designs in shards.items():
        _copy(designs, out / name)


def _check_same_study(designs: dict[Path, Design]) -> None:
    (first_folder, first), *others = designs.items()
    for folder, design in others:
        if difference := _difference(first, design):
            raise StudyError(f"{folder} does not match {first_folder}: {difference}.")


def _difference(first: Design, other: Design) -> str | None:
    """Say what makes two designs different studies, if anything."""
    if _shard(first)[1] != _shard(other)[1]:
        return f"it is one of {_shard(other)[1]} shards, not of {_shard(first)[1]}"
    ids = [
        [
            design["replicates"],
            *([item["id"] for item in design[k]] for k in [*_BLOCKS, "scenarios"]),
        ]
        for design in (first, other)
    ]
    if ids[0] == ids[1]:
        return None
    for key in first["config"] | other["config"]:
        if (theirs := other["config"].get(key)) != (ours := first["config"].get(key)):
            return f"it has {key} = {theirs}, not {ours}"
    known = {block["id"] for kind in _BLOCKS for block in first[kind]}
    changed = [b["label"] for kind in _BLOCKS for b in other[kind] if b["id"] not in known]
    return f"it was run with other code for {', '.join(changed) or 'the simulation'}"


def _check_complete(designs: dict[Path, Design]) -> None:
    first = next(iter(designs.values()))
    count = _shard(first)[1]
    if absent := set(range(1, count + 1)) - {_shard(design)[0] for design in designs.values()}:
        names = listed("shard", (f"{index}/{count}" for index in sorted(absent)))
        raise StudyError(f"{first['name']} lacks {names}. Run what is missing, and merge again.")
    if count == 1:  # whole runs, which may be focused or partial
        return
    fits_each = len(first["scenarios"]) * len(first["estimators"])
    for folder, design in designs.items():
        index, replicates = _shard(design)[0], read_rows(folder, design)[0]["replicate"]
        made = np.count_nonzero(replicates % count == index - 1)
        if lacking := fits_each * len(range(index - 1, design["replicates"], count)) - made:
            raise StudyError(
                f"The shard {index}/{count} in {folder} lacks {lacking:,} fits. Run its command "
                "again to finish it."
            )


def _shard(design: Design) -> list[int]:
    return list(design.get("shard", [1, 1]))


def _copy(designs: dict[Path, Design], out: Path) -> None:
    design = next(iter(designs.values())) | {"shard": [1, 1]}
    runs = [run for folder in designs for run in provenance.runs_of(folder)]
    with exclusive(out):
        refuse_later_format(out)
        for folder in designs:
            for path in (path for pattern in _COPIED for path in folder.glob(pattern)):
                with replacing(out / path.relative_to(folder)) as scratch:
                    shutil.copyfile(path, scratch)
        write_design(out, design)
        provenance.note_design(out, design, runs)
