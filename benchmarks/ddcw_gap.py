"""How far our DDCW start is from that of the R package cellWise, as in docs/methods.md.

Usage: python benchmarks/ddcw_gap.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

import tsgs
from tsgs.estimators.cellmcd import ddcw, wrapping_units

CASES = Path(__file__).parents[1] / "tests" / "data" / "cases"

if __name__ == "__main__":
    for name in ["clean", "casewise", "cellwise", "missing", "mixed"]:
        x = np.ascontiguousarray(pd.read_csv(CASES / f"{name}.csv").to_numpy().T)
        _, ours = ddcw(wrapping_units(x).standardise(x), 0.25)
        theirs = np.loadtxt(CASES / f"{name}_ddcw.csv", delimiter=",")
        print(f"{name:10}{tsgs.lrt_distance(ours, theirs):.2g}")
