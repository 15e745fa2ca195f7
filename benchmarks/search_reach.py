"""How much of each finite peak of Table 1 the search reaches, on boxes that hold its designs.

Usage: python benchmarks/search_reach.py [OVERRIDE ...], such as budget=600 or seed=1.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import tsgs

K = "tag(log, interval(1, 100))"
ROWS = {
    "contamination": "cluster",
    "contamination.cluster.spread": "interval(0, 1.5)",
    "contamination.cluster.line": "interval(0, 1)",
    "contamination.cluster.direction": "interval(0, 1)",
    "estimators": ["mcd", "fs", "mve_s", "hsd", "snipem", "tsgs"],
}
CELLS = {
    "contamination": "icm",
    "jitter": "interval(0, 3)",
    "contamination.icm.column_share": "interval(0.2, 1)",
    "estimators": ["hsd", "snipem", "tsgs"],
}
KEYS = ["estimator", "contamination", "p", "fraction"]

if __name__ == "__main__":
    shared = {"p": [10, 20], "fraction": [0.05, 0.1], "k": K, "replicates": 100}
    found = pd.concat(tsgs.run_study(shared | box, *sys.argv[1:]).searched for box in (ROWS, CELLS))
    table = pd.read_csv(Path(__file__).parents[1] / "results" / "table1.csv")
    table = table[table["mean"] < 500]
    both = found.replace({"cluster": "thcm"}).merge(table, on=KEYS, suffixes=("", "_table"))
    both["share"] = both["mean"] / both["mean_table"]
    error = np.hypot(both["mcse"], 0.9 * both["mcse_table"])
    both["reached"] = both["mean"] + 2 * error >= 0.9 * both["mean_table"]
    shown = both[[*KEYS, "k", "mean", "mcse", "mean_table", "share", "reached"]]
    print(shown.to_string(index=False, float_format="{:.3g}".format))
    print(f"{both['reached'].sum()} of {len(both)} reach 90%, within two standard errors.")
