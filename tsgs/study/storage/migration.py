"""Turning what earlier releases stored into today's structures. No other file knows a format."""

from pathlib import Path
from typing import Any

from tsgs.core.code_hash import is_ours
from tsgs.core.errors import StudyError
from tsgs.study.config.blocks import packaged_blocks
from tsgs.study.config.manifest import FORMAT, Manifest, Presentation
from tsgs.study.config.read import EXPERIMENTS
from tsgs.study.config.resolve import load_config
from tsgs.study.plugins.block import DECLARABLE, BlockRecord
from tsgs.study.storage import provenance

# The parameters with which our blocks, by their names in Python, do what they did before format 5.
_FROM_THE_ORIGIN = ["icm", "thcm", "shift", "cluster", "mixed", "icm_random_k", "thcm_random_k"]
_EARLIER_DEFAULTS: dict[str, dict[str, Any]] = {
    **{name: {"refine": False} for name in ["TSGS", "GSE", "EMVE"]},
    **{name: {"consistency": "observed"} for name in ["MCD", "MVE"]},
    **{name: {"true_location": 0.0} for name in _FROM_THE_ORIGIN},
    "Tyler": {"centre": "median"},
    "structured": {"signs": False, "true_location": 0.0},
}
_WRITTEN = [
    *["study.json", "provenance.json", "comparisons.json", "versions.json", "search.json"],
    *["summary.csv", "searched.csv", "chemical*.csv", "report.html", "search/progress.csv"],
    *[f"archive/**/*.{kind}" for kind in ["yaml", "py", "R", "r", "pickle", "csv"]],
]
_REPORTED = ["*.csv", "*.md", "*.tex", "figures/*"]


def upgraded_manifest(stored: dict[str, Any], path: Path) -> Manifest:
    """Return a manifest with all of today's keys, or refuse one that a later release wrote."""
    if (number := stored["format"]) > FORMAT:
        raise StudyError(
            f"{path} has format {number}, and this tsgs reads up to {FORMAT}. Upgrade it."
        )
    absent: dict[str, Any] = {"focus": None, "counts": None, "shard": [1, 1], "case_names": None}
    absent |= {"also_in": None, "plugin_folder": ".", "versions": {}}
    manifest: Any = absent | stored
    if number < 5:
        if "streams" in stored:
            manifest["versions"] = {"NumPy's random numbers": stored["streams"]}
        for key in ("models", "estimators", "metrics"):
            manifest[key] = list(map(_upgraded_block, stored[key]))
        presentation = upgraded_presentation(stored["name"], stored.get("presentation"))
        for block in stored["estimators"]:  # only format 4 declares the names
            labels = presentation.blocks.setdefault("estimator", {})
            labels[block["label"]] = labels.get(block["label"], {}) | {"name": block["name"]}
        manifest["presentation"] = vars(presentation)
    return manifest  # type: ignore[no-any-return]


def _upgraded_block(stored: dict[str, Any]) -> dict[str, Any]:
    is_timing = stored["target"] == "tsgs.metrics.cpu_time"
    absent = {"depends_on": [], "scores_estimate": False, "is_timing": is_timing}
    return absent | stored | {"earlier_defaults": _earlier_defaults(stored["target"])}


def _earlier_defaults(target: str) -> dict[str, Any]:
    return _EARLIER_DEFAULTS.get(target.rpartition(".")[2], {}) if is_ours(target) else {}


def earlier_defaults(block: BlockRecord) -> dict[str, Any] | None:
    """Return what an earlier release's block needs to do as it did; None for one of this release.

    The id of such a block is a hash of another kind, which cannot be compared with today's.
    """
    return block.get("earlier_defaults")  # type: ignore[return-value]


def upgraded_presentation(study: str, stored: dict[str, Any] | None) -> Presentation:
    """Return what a study declares. Format 1 stored nothing, and went by the packaged names."""
    if stored is None:
        path = EXPERIMENTS / f"{study}.yaml"
        is_packaged = path in EXPERIMENTS.glob("*.yaml")
        report = load_config(path, packaged_only=True).report if is_packaged else {}
        return Presentation(packaged_declarations(), report, is_undeclared=True)
    fields = {key: value for key, value in stored.items() if key != "format_1"}
    presentation = Presentation(**fields)
    for group, blocks in presentation.blocks.items():  # these two were new in format 4
        for label in blocks.keys() - set(presentation.own):
            packaged = packaged_blocks(group).get(label, {})
            added = {
                key: packaged[key] for key in {"description", "uses_correlation"} & {*packaged}
            }
            blocks[label] = added | blocks[label]
    return presentation


def packaged_declarations() -> dict[str, dict[str, dict[str, Any]]]:
    """Return what the packaged blocks declare, by group and label."""
    return {
        group: {block.get("label", name): block for name, block in packaged_blocks(group).items()}
        for group in DECLARABLE
    }


def earlier_files(folder: Path) -> list[str]:
    """Return the files that we wrote into a results folder before format 5 kept a list of them."""
    records = provenance.read(folder).values()
    has_runs = any(isinstance(each, dict) and {"config", "runs"} <= each.keys() for each in records)
    has_rows = (folder / "study.json").is_file() and any(folder.glob("rows/*"))
    if not (has_runs or has_rows):
        return []
    listing = folder / ".report-files"
    patterns = _WRITTEN + ([] if listing.is_file() else _REPORTED)
    paths = [path for pattern in patterns for path in folder.glob(pattern) if path.is_file()]
    reported = listing.read_text("utf-8").splitlines() if listing.is_file() else []
    return [*(path.relative_to(folder).as_posix() for path in paths), *reported]
