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
from tsgs.core.code_hash import source_digest
from tsgs.core.files import claim, write_json
from tsgs.study.config.manifest import Manifest
from tsgs.study.plugins.sampling import engine

_PACKAGES = ["numpy", "scipy", "numba", "scikit-learn", "pandas", "pyarrow", "joblib", "hydra-core"]


def read(folder: Path) -> dict[str, Any]:
    """Return each study's config and runs, or nothing if there is no readable record."""
    try:
        return dict(json.loads((folder / "provenance.json").read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def update(folder: Path, studies: dict[str, Any]) -> None:
    """Add studies to the folder's record, in place of any of the same name."""
    write_json(claim(folder, "provenance.json"), read(folder) | studies)


def runs_of(folder: Path) -> list[dict[str, Any]]:
    """Return the record of every run in a folder."""
    return [run for study in read(folder).values() for run in study.get("runs", [])]


def note_manifest(folder: Path, manifest: Manifest, other_runs: Sequence[Any] = ()) -> None:
    """Record the config that the folder's summary now follows, and how it is to be shown."""
    runs = runs_of(folder)
    runs = list({json.dumps(run): run for run in [*runs, *other_runs]}.values())
    record = {"config": manifest["config"], "presentation": manifest["presentation"], "runs": runs}
    write_json(claim(folder, "provenance.json"), {manifest["name"]: record})


@contextlib.contextmanager
def recording(
    folder: Path, manifest: Manifest, workers: int, made: Callable[[], Any]
) -> Iterator[None]:
    """Record a run. One that is killed keeps its versions, without its counts."""
    record, before, start = read(folder), made(), time.monotonic()
    run = {"started": datetime.now(UTC).isoformat(timespec="seconds"), "workers": workers}
    run |= environment(manifest["versions"])
    next(iter(record.values()))["runs"].append(run)
    write_json(claim(folder, "provenance.json"), record)
    try:
        yield
    finally:
        run |= {"fits": int(made() - before), "wall_seconds": round(time.monotonic() - start, 1)}
        with contextlib.suppress(OSError):  # a full disk is reported by what matters more
            write_json(claim(folder, "provenance.json"), record)


def environment(of_plugins: dict[str, str] | None = None) -> dict[str, Any]:
    """Describe this machine and the packages that results depend on."""
    versions = {"tsgs": own_version(), "python": platform.python_version()}
    others = {k: v for k, v in (of_plugins or {}).items() if k not in [*versions, *engine()]}
    return {
        "machine": f"{_processor()}, {os.cpu_count()} cores, {platform.system()}",
        "versions": versions | {name: metadata.version(name) for name in _PACKAGES} | others,
    }


@functools.cache
def own_version() -> str:
    """Return our version with a digest of all our source, which a checkout can change."""
    return f"{tsgs.__version__}+{source_digest()[:8]}"


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text("utf-8").splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
