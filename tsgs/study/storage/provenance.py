"""provenance.json: a folder's config, and the date, machine and versions of each run."""

import contextlib
import functools
import json
import os
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import tsgs
from tsgs.core.code_hash import PACKAGE, digest
from tsgs.core.files import write_json
from tsgs.study.config.manifest import Manifest

_PACKAGES = ["numpy", "scipy", "numba", "scikit-learn", "pandas", "pyarrow", "joblib", "hydra-core"]


def read(folder: Path) -> dict[str, Any]:
    """Return each study's config and runs, or nothing if there is no readable record."""
    try:
        return dict(json.loads((folder / "provenance.json").read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def update(folder: Path, studies: dict[str, Any]) -> None:
    """Add studies to the folder's record, in place of any of the same name."""
    write_json(folder / "provenance.json", read(folder) | studies)


def runs_of(folder: Path) -> list[dict[str, Any]]:
    """Return the record of every run in a folder."""
    return [run for study in read(folder).values() for run in study.get("runs", [])]


def note_manifest(folder: Path, manifest: Manifest, other_runs: Sequence[Any] = ()) -> None:
    """Record the config that the folder's summary now follows, and how it is to be shown."""
    runs = runs_of(folder)
    runs += [run for run in other_runs if run not in runs]
    record = {"config": manifest["config"], "presentation": manifest["presentation"], "runs": runs}
    write_json(folder / "provenance.json", {manifest["name"]: record})


@contextlib.contextmanager
def recording(folder: Path, workers: int, made: Callable[[], Any]) -> Iterator[None]:
    """Record a run. One that is killed keeps its versions, without its counts."""
    record, before, start = read(folder), made(), time.monotonic()
    run = {"started": datetime.now(UTC).isoformat(timespec="seconds"), "workers": workers}
    run |= environment()
    next(iter(record.values()))["runs"].append(run)
    write_json(folder / "provenance.json", record)
    try:
        yield
    finally:
        run |= {"fits": int(made() - before), "wall_seconds": round(time.monotonic() - start)}
        with contextlib.suppress(OSError):  # a full disk is reported by what matters more
            write_json(folder / "provenance.json", record)


def environment() -> dict[str, Any]:
    """Describe this machine and the packages that results depend on."""
    versions = {"tsgs": own_version(), "python": platform.python_version()}
    return {
        "machine": f"{_processor()}, {os.cpu_count()} cores, {platform.system()}",
        "versions": versions | {name: metadata.version(name) for name in _PACKAGES},
    }


@functools.cache
def own_version() -> str:
    """Return our version with a digest of all our source, which a checkout can change."""
    sources = [path.read_text(encoding="utf-8") for path in sorted(PACKAGE.rglob("*.py"))]
    return f"{tsgs.__version__}+{digest(sources)[:8]}"


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text("utf-8").splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
