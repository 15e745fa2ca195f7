"""The paper's experiments, whole or reduced."""

import re
from collections.abc import Sequence
from typing import Any

from tsgs.core.errors import unknown
from tsgs.study.config.blocks import read_yaml
from tsgs.study.config.read import CONF, EXPERIMENTS
from tsgs.study.config.resolve import Config, load_config

# The study behind each of the paper's tables and figures.
PIECES = {
    "table1": "robustness",
    "figure1": "robustness",
    "figure2": "robustness",
    "table2": "efficiency",
    "table3": "chemical",
    "figure3": "barrow_wheel",
    "table4": "timing",
}
# The tables in which the terminal sums up each study.
SUMMARIES = {
    "robustness": "agreement",
    "efficiency": "agreement",
    "chemical": "table3",
    "barrow_wheel": "barrow_wheel_lrt",
    "timing": "table4",
}


def reductions() -> dict[str, Any]:
    """Return the settings that cut each study down to about a minute."""
    return read_yaml(CONF / "reduced_paper.yaml")


def studies_for(pieces: Sequence[str]) -> list[str]:
    """Return the studies that make some tables and figures, in the paper's order; all for none."""
    wanted = [re.sub(r"[\s_.]", "", piece.lower()) for piece in pieces]
    for piece in set(wanted) - PIECES.keys():
        raise unknown("table or figure", piece, PIECES, in_full=True)
    return list(dict.fromkeys(name for key, name in PIECES.items() if key in (wanted or PIECES)))


def paper_config(name: str, *, full: bool, focus: bool = False) -> Config:
    """Return one of the packaged experiments, whatever the user's files are called."""
    smaller = ({} if full else reductions()[name]) | ({"focus": "worst"} if focus else {})
    return load_config(EXPERIMENTS / f"{name}.yaml", reductions=smaller, packaged_only=True)
