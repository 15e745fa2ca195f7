"""The paper's experiments, whole or reduced."""

from typing import Any

from tsgs.study.config.blocks import read_yaml
from tsgs.study.config.read import CONF, EXPERIMENTS
from tsgs.study.config.resolve import Config, load_config

SIMULATIONS = ("robustness", "efficiency", "barrow_wheel", "timing")


def reductions() -> dict[str, Any]:
    """Return the settings that cut each study down to about a minute."""
    return read_yaml(CONF / "reduced_paper.yaml")


def paper_config(name: str, *, full: bool, focus: bool = False) -> Config:
    """Return one of the packaged experiments, whatever the user's files are called."""
    smaller = ({} if full else reductions()[name]) | ({"focus": "worst"} if focus else {})
    return load_config(EXPERIMENTS / f"{name}.yaml", reductions=smaller)
