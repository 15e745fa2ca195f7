"""One traceback for each distinct failure of a study, with the command that repeats that fit."""

import contextlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from tsgs.core.code_hash import digest
from tsgs.core.files import write_json
from tsgs.study.config.manifest import KEYS, Manifest, with_settings
from tsgs.study.config.plan import Plan, command_for
from tsgs.study.config.resolve import run_command
from tsgs.study.plugins.tasks import Key, Row

_MOST = 200  # in a folder, since a message may hold anything


def describe_failures(plan: Plan, rows: list[Row]) -> dict[str, dict[str, Any]]:
    """Return the first failure of each kind among the rows, by a hash of that kind."""
    found: dict[str, dict[str, Any]] = {}
    for row in rows:
        if not (row.failure or row.traceback):
            continue
        block, message = plan.estimators[row.key.estimator], str(row.failure or row.warning)
        # Failures are of one kind if they arise at one place and differ only in their numbers.
        frames = re.findall(r'(?m)^ *File ".*', row.traceback or "")
        kind = digest(block.id, frames, _without_numbers(message))
        if kind not in found:
            found[kind] = {
                "estimator": with_settings(block.label, block.shown),
                "estimator_id": block.id,
                "scenario_id": plan.scenarios[row.key.scenario].id,
                "replicate": row.key.replicate,
                "message": message,
                "traceback": row.traceback,
                "command": repeat_command(plan, row.key),
            }
    return found


def repeat_command(plan: Plan, key: Key) -> str:
    """Return how to make one fit again, in the caller's own process."""
    if plan.boxes:  # the scenarios of a search have no place in the config
        only = f"{key.replicate},0,{0 if plan.config.cases else key.estimator}"
        scenario, estimator = plan.scenarios[key.scenario], plan.estimators[key.estimator]
        return command_for(plan.config, scenario, [estimator], "--debug", "--only", only)
    if plan.config.arguments is None:
        return f"tsgs.run_study(..., debug=True, only={tuple(key)})"
    return run_command([*plan.config.arguments, "--debug", "--only", ",".join(map(str, key))])


def append_tracebacks(folder: Path, plan: Plan, rows: list[Row]) -> None:
    """Store those kinds of failure among the rows that the folder does not have yet."""
    found = describe_failures(plan, rows)
    stored = {path.stem for path in folder.glob("tracebacks/*.json")} if found else set()
    for kind in [kind for kind in found if kind not in stored][: max(_MOST - len(stored), 0)]:
        write_json(folder / "tracebacks" / f"{kind}.json", found[kind])


def renew_commands(folder: Path, plan: Plan, manifest: Manifest, rows: pd.DataFrame) -> None:
    """Point each stored failure at a fit of this plan, since other settings move the positions."""
    positions = {scenario["id"]: i for i, scenario in enumerate(manifest["scenarios"])}
    for path, failure, first in _present(folder, manifest, rows):
        key = first  # with the same message, which serves if its own fit has left the study
        if failure.get("scenario_id") in positions and failure["replicate"] < plan.replicates:
            key = Key(failure["replicate"], positions[failure["scenario_id"]], first.estimator)
        if failure["command"] != (command := repeat_command(plan, key)):
            write_json(path, failure | {"command": command})


def read_tracebacks(folder: Path, manifest: Manifest, rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the stored failures that are still among the rows of a manifest."""
    found = sorted(_present(folder, manifest, rows), key=lambda each: each[2].estimator)
    return [failure for _, failure, _ in found]


def _present(
    folder: Path, manifest: Manifest, rows: pd.DataFrame
) -> Iterator[tuple[Path, dict[str, Any], Key]]:
    """Yield the file and contents of each of those, and the first fit that failed so."""
    if not (paths := sorted(folder.glob("tracebacks/*.json"))):
        return
    troubled = rows.melt(KEYS, ["failure", "warning"], value_name="text")
    troubled = troubled.dropna().drop_duplicates(["estimator", "text"])
    ids, keys = [block["id"] for block in manifest["estimators"]], dict[tuple[str, str], Key]()
    for row in troubled.itertuples():
        key = Key(row.replicate, row.scenario, row.estimator)
        keys.setdefault((ids[row.estimator], _without_numbers(row.text)), key)
    for path in paths:
        with contextlib.suppress(ValueError, KeyError):  # a report can do without a damaged one
            failure = json.loads(path.read_text(encoding="utf-8"))
            yield path, failure, keys[failure["estimator_id"], _without_numbers(failure["message"])]


def _without_numbers(message: str) -> str:
    return re.sub(r"\d+", "#", message)
