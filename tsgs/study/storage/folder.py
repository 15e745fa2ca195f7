"""A results folder: its lock, its manifest and the revisions of its plug-ins."""

import contextlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path

import filelock

from tsgs.core.code_hash import digest
from tsgs.core.errors import StudyError
from tsgs.core.files import write_json
from tsgs.study.config.manifest import FORMAT, Manifest

SEARCHED, SEARCH_DETAILS = "searched.csv", "search.json"

log = logging.getLogger("tsgs")


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[bool]:
    """Lock the folder for one run, and yield whether its file system has locks."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / ".lock").open("ab").close()
    except OSError as error:
        raise StudyError(f"Cannot write to {folder}: {error.strerror}.") from None
    # A soft lock would outlive a run that is killed.
    lock = filelock.FileLock(folder / ".lock", timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise StudyError(
            f"Another run is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    except OSError:  # as on some cluster file systems
        log.warning("%s cannot be locked on its file system. Start no second run there.", folder)
    try:
        yield lock.is_locked
    finally:
        lock.release()


def holds_a_study(folder: Path) -> bool:
    """Return whether the folder holds the replicates of a study."""
    return (folder / "study.json").is_file()


def read_manifest(path: Path) -> Manifest:
    """Read a manifest, refusing one that a later release wrote."""
    try:
        manifest: Manifest = json.loads(path.read_text(encoding="utf-8"))
        newer = manifest["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise StudyError(
            f"{path} is damaged. Delete it and run the study again; the stored rows are reused."
        ) from None
    if newer:
        raise StudyError(
            f"{path} has format {manifest['format']}, and this tsgs reads up to {FORMAT}. "
            "Upgrade it."
        )
    return manifest


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Make this the folder's manifest, and keep a copy that outlives the next one."""
    write_json(folder / "designs" / f"{digest(manifest)}.json", manifest)
    write_json(folder / "study.json", manifest)


def study_folders(folder: Path) -> list[Path]:
    """Return the folder if it holds a study, or else those within it that bear their study's name.

    Those come in the order in which they were begun.
    """
    if holds_a_study(folder):
        return [folder]
    found = [path for path in folder.glob("*/study.json") if path.is_file()]
    parts = [path.parent for path in found if read_manifest(path)["name"] == path.parent.name]
    return sorted(parts, key=lambda part: sorted(p.name for p in part.glob("rows/*.parquet")))


def refuse_later_format(folder: Path) -> None:
    """Raise an error if the folder holds a manifest that this release must not replace."""
    if holds_a_study(folder):
        read_manifest(folder / "study.json")


def read_revisions(folder: Path) -> dict[str, int]:
    """Return, by name, how often a plug-in's stored rows have been found out of date."""
    path = folder / "revisions.json"
    try:
        return dict(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else {}
    except (ValueError, TypeError):
        raise StudyError(f"{path} is damaged. Delete it and run the study again.") from None


def write_revisions(folder: Path, revisions: dict[str, int]) -> None:
    """Record the revisions under which rows are stored from now on."""
    write_json(folder / "revisions.json", revisions)
