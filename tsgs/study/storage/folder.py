"""A results folder: its lock, its manifest, our names in it, and its earlier reports."""

import contextlib
import json
import logging
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from tsgs.core.code_hash import digest, hash_bytes
from tsgs.core.errors import StudyError
from tsgs.core.files import LEDGER, claim, note_written, refuse_taken, remove, write_json, written
from tsgs.study.config.manifest import Manifest, presentation_of
from tsgs.study.storage.migration import earlier_files, upgraded_manifest

ARCHIVE = "archive"  # the settings, and the code of the plug-ins
SEARCHED, SEARCH_DETAILS = "searched.csv", "search.json"
SEARCH_PROGRESS = "search/progress.csv"  # while a search is unfinished
COMPARISONS, REPORT_FILES = "comparisons.json", ".report-files"
_SUMMARIES = ["report.html", "summary.csv", COMPARISONS, SEARCHED, SEARCH_DETAILS]
_PARTS = ["rows", "estimates", "designs", "tracebacks", "search", "earlier", ARCHIVE, "figures"]
_TABLES = (
    r"(worst|mean|median|sd|rms|ranking|efficiency|failures|table\d|agreement).*\.(csv|md|tex)"
)

log = logging.getLogger("tsgs")


def adopt(folder: Path) -> None:
    """Give a results folder the list of our files in it, if it has none."""
    if not (folder / LEDGER).is_file() and (names := earlier_files(folder)):
        note_written(folder, names)


def take_over(folder: Path) -> None:
    """Refuse a folder in which the user's own files have names that a run needs."""
    adopt(folder)
    names = [*_SUMMARIES, "study.json", "provenance.json"]
    if not (folder / LEDGER).is_file():  # the exact names of a report are known only later
        names += [part for part in _PARTS if any(folder.glob(f"{part}/*"))]
        names += [path.name for path in folder.glob("*") if re.fullmatch(_TABLES, path.name)]
    refuse_taken(folder, names)
    if holds_a_study(folder):
        read_manifest(folder / "study.json")  # which refuses that of a later release


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[bool]:
    """Lock the folder for one run, and yield whether its file system has locks."""
    take_over(folder)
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
        note_written(folder, [])
        yield lock.is_locked
    finally:
        lock.release()


def holds_a_study(folder: Path) -> bool:
    """Return whether the folder holds the replicates of a study."""
    return (folder / "study.json").is_file()


def read_manifest(path: Path) -> Manifest:
    """Read a manifest, refusing one that a later release wrote."""
    try:
        return upgraded_manifest(json.loads(path.read_text(encoding="utf-8")), path)
    except StudyError:
        raise
    except (ValueError, KeyError, TypeError):
        raise StudyError(
            f"{path} is damaged. Delete it and run the study again; the stored rows are reused."
        ) from None


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Make this the folder's manifest, and keep a copy that outlives the next one."""
    write_json(folder / "designs" / f"{digest(manifest)}.json", manifest)
    write_json(claim(folder, "study.json"), manifest)


def study_folders(folder: Path) -> list[Path]:
    """Return the folder if it holds a study, or else those within it that bear their study's name.

    Those come in the order in which they were begun.
    """
    if holds_a_study(folder):
        return [folder]
    found = [path for path in folder.glob("*/study.json") if path.is_file()]
    parts = [path.parent for path in found if read_manifest(path)["name"] == path.parent.name]
    return sorted(parts, key=lambda part: sorted(p.name for p in part.glob("rows/*.parquet")))


def report_listing(folder: Path) -> list[str]:
    """Return the names of the tables and figures that the folder's last report wrote."""
    listing = folder / REPORT_FILES
    return listing.read_text("utf-8").splitlines() if listing.is_file() else []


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
    if not is_covered and (earlier := set_aside(folder)):
        log.warning(
            "%s held results of other settings or code. Their report is in %s.", folder, earlier
        )


def set_aside(folder: Path) -> Path | None:
    """Move the folder's summary and report into a folder under `earlier`, and return that."""
    ours = [name for name in written(folder) if (folder / name).is_file()]
    refuse_taken(folder, [*ours, "earlier/summary.csv"])
    moved = [name for name in ours if name in [*report_listing(folder), *_SUMMARIES]]
    if "summary.csv" not in moved:
        return None
    earlier = folder / "earlier" / hash_bytes((folder / "summary.csv").read_bytes())[:8]
    for name in ours:
        if name in moved or name.startswith((f"{ARCHIVE}/", "provenance.json")):
            (earlier / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(folder / name, earlier / name)
    remove(folder, moved)
    return earlier


def _covers(new: Manifest, old: Manifest) -> bool:
    def contents(manifest: Manifest) -> set[Any]:
        parts: list[Any] = [*manifest["scenarios"], *manifest["estimators"], *manifest["metrics"]]
        return {bool(presentation_of(manifest).searched), *(part["id"] for part in parts)}

    return new["replicates"] >= old["replicates"] and contents(new) >= contents(old)
