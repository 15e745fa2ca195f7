"""A results folder: its lock, its manifest, its plug-ins' versions and its earlier reports."""

import contextlib
import json
import logging
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from tsgs.core.code_hash import digest
from tsgs.core.errors import StudyError
from tsgs.core.files import write_json
from tsgs.study.config.manifest import FORMAT, Manifest, presentation_of
from tsgs.study.config.read import ARCHIVE

SEARCHED, SEARCH_DETAILS = "searched.csv", "search.json"
SEARCH_PROGRESS = "search/progress.csv"  # while a search is unfinished
COMPARISONS, VERSIONS, REPORT_FILES = "comparisons.json", "versions.json", ".report-files"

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


def read_versions(folder: Path) -> dict[str, str]:
    """Return, by name, the version of each plug-in in the folder's latest run."""
    path = folder / VERSIONS
    try:
        return dict(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else {}
    except (ValueError, TypeError):
        raise StudyError(f"{path} is damaged. Delete it and run the study again.") from None


def report_listing(folder: Path) -> list[str]:
    """Return the names of the tables and figures that the folder's last report wrote."""
    listing = folder / REPORT_FILES
    return listing.read_text("utf-8").splitlines() if listing.is_file() else []


def report_files(folder: Path) -> list[Path]:
    """Return those of them that are still there."""
    names, files = report_listing(folder), [*folder.glob("*"), *folder.glob("figures/*")]
    return [path for path in files if path.relative_to(folder).as_posix() in names]


def set_aside_report(folder: Path, manifests: Sequence[Manifest] | None) -> None:
    """Move the folder's report out of the way, if these studies will not show all that it does.

    None stands for studies that are not yet known.
    """
    new = {manifest["name"]: manifest for manifest in manifests or []}
    old = [read_manifest(study / "study.json") for study in study_folders(folder)]
    if holds_a_study(folder):  # whatever it was called, it is replaced
        is_covered = any(_covers(manifest, *old) for manifest in new.values())
    else:
        is_covered = all(_covers(new.get(each["name"], each), each) for each in old)
    if is_covered or not (folder / "report.html").exists():
        return
    earlier = folder / "earlier" / digest(old)[:8]
    names = ["report.html", "summary.csv", COMPARISONS, SEARCHED, SEARCH_DETAILS]
    (earlier / "figures").mkdir(parents=True, exist_ok=True)
    for path in filter(Path.exists, [*report_files(folder), *(folder / name for name in names)]):
        path.replace(earlier / path.relative_to(folder))
    if (folder / "provenance.json").exists():
        shutil.copy(folder / "provenance.json", earlier)
    if (folder / ARCHIVE).exists():
        shutil.copytree(folder / ARCHIVE, earlier / ARCHIVE, dirs_exist_ok=True)
    log.warning("%s held the report of other settings or code. It is now in %s.", folder, earlier)


def _covers(new: Manifest, old: Manifest) -> bool:
    def contents(manifest: Manifest) -> set[Any]:
        parts: list[Any] = [*manifest["scenarios"], *manifest["estimators"], *manifest["metrics"]]
        return {bool(presentation_of(manifest).searched), *(part["id"] for part in parts)}

    return new["replicates"] >= old["replicates"] and contents(new) >= contents(old)
