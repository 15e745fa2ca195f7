"""`tsgs list`."""

import inspect
import re
from argparse import Namespace
from pathlib import Path

from rich.table import Table
from rich.text import Text

from tsgs.cli.terminal import output
from tsgs.core.errors import one_line
from tsgs.study.config.blocks import read_yaml
from tsgs.study.config.read import (
    CONF,
    block_files,
    default_settings,
    experiments,
    opening_comment,
    search_folders,
)
from tsgs.study.plugins.block import GROUPS, OFFERED
from tsgs.study.plugins.code import UserCode
from tsgs.study.plugins.r_bridge import is_r_file


def list_command(args: Namespace) -> None:
    """Print all that a study can be made of."""
    folders = search_folders()
    sections = {
        "experiments": {name: opening_comment(path) for name, path in experiments().items()}
    }
    meanings = dict(re.findall(r"(?m)^(\w+):.*  # (.*)", (CONF / "study.yaml").read_text("utf-8")))
    sections["settings, with their defaults"] = {
        key: f"{meanings[key]} [{', '.join(map(_as_written, values))}]"
        for key, values in default_settings().items()
    }
    for group, setting in GROUPS.items():
        files = block_files(group, folders)
        heading = f"{setting} (set a parameter with {group}.NAME.PARAMETER=VALUE)"
        sections[heading] = {name: _describe(group, path) for name, path in files.items()}
    console = output()
    for heading, entries in sections.items():
        grid = Table.grid(padding=(0, 0, 0, 2), pad_edge=True)
        grid.add_column(min_width=16)
        for name, text in entries.items():
            grid.add_row(Text(name), Text(text))
        console.print(Text(heading, "bold"), grid, "")


def _as_written(value: object) -> str:
    return "null" if value is None else str(value).lower()


def _describe(group: str, path: Path) -> str:
    try:
        settings = read_yaml(path)
        if is_r_file(target := str(settings.get("_target_"))):  # listing must not start R
            files = filter(Path.is_file, (folder / target for folder in search_folders()))
            return f"{settings.get('label', target)}: {next(map(opening_comment, files), target)}"
        plugin = UserCode(search_folders()).resolve(target)
        signature = inspect.signature(plugin)
    except Exception as error:  # a plug-in's import may raise anything
        return one_line(error)
    parameters = [
        f"{name}={settings.get(name, parameter.default)}"
        for name, parameter in signature.parameters.items()
        if name not in OFFERED[group] and parameter.default is not parameter.empty
    ]
    summary = (inspect.getdoc(plugin) or "").partition("\n")[0]
    label = f"{settings['label']}: " if "label" in settings else ""
    return f"{label}{summary}" + (f"\n{', '.join(parameters)}" if parameters else "")
