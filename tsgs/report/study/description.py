"""What a report says was run, and on what."""

from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.study.config.manifest import SCENARIO_COLUMNS
from tsgs.study.storage import provenance


def design_sections(folder: Path, studies: dict[str, pd.DataFrame]) -> dict[str, list[str]]:
    """Describe each study in full, from its provenance or, failing that, from its summary."""
    record, sections = provenance.read(folder), {}
    for study in record or studies:
        if record:
            config, runs = record[study].get("config", {}), record[study].get("runs", [])
        else:
            rows = studies[study][["estimator", *SCENARIO_COLUMNS]]
            config, runs = {key: rows[key].dropna().unique().tolist() for key in rows}, []
        sections[f"Settings of {study}"] = [
            "; ".join(
                f"{key} = {_listed(value)}" for key, value in config.items() if value is not None
            ),
            *dict.fromkeys(map(_environment, runs)),
        ]
    return sections


def _environment(run: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    return f"Run on {run['machine']}, with {versions}."


def _listed(value: Any) -> str:
    if not isinstance(value, list):
        return str(value)
    texts = [str(item) for item in value]
    return ", ".join(
        texts if len(texts) <= 25 else [*texts[:3], "...", f"{texts[-1]} ({len(texts)} values)"]
    )
