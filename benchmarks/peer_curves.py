"""Compare our mean LRT distances with those of the R packages, in standard errors.

    python benchmarks/peer_curves.py PEER_CURVES.csv [SUMMARY.csv ...]

With no summary it simulates every cell of the R table anew. The MLE is the control: it has
nothing to get wrong, so its gaps show how far the two sets of samples differ by luck.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import tsgs

NAMES = {"MLE": "mle", "MCD": "mcd", "FS": "fs", "MVE-S": "mve_s", "2SGS": "tsgs"}
NAMES |= {"SnipEM": "snipem", "GRE-C": "gre_c", "cellMCD": "cellmcd"}
KEYS = ["estimator", "contamination", "p", "n", "fraction", "k"]


def simulate(peers, replicates):
    for (contamination, p, fraction), cells in peers.groupby(["contamination", "p", "fraction"]):
        yield tsgs.run_study(
            contamination=contamination,
            p=p,
            fraction=fraction,
            k=cells["k"].fillna(0).unique(),
            estimators=[NAMES[label] for label in cells["estimator"].unique()],
            replicates=replicates,
        ).summary


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("peers", type=Path, help="the R table, with the columns of summary.csv")
    parser.add_argument("summaries", nargs="*", type=Path)
    parser.add_argument("--replicates", type=int, default=100)
    args = parser.parse_args()
    peers = pd.read_csv(args.peers)
    found = map(pd.read_csv, args.summaries) if args.summaries else simulate(peers, args.replicates)
    ours = pd.concat(found).query("metric == 'lrt'").drop_duplicates(KEYS)
    both = ours.merge(peers, on=KEYS, suffixes=("", "_r"))
    both["z"] = (both["mean"] - both["mean_r"]) / np.hypot(both["mcse"], both["mcse_r"])
    overview = both.groupby(["estimator", both["contamination"] == "icm"])["z"].agg(
        cells="size", rms_z=lambda z: np.sqrt((z**2).mean()), beyond_3=lambda z: (z.abs() > 3).sum()
    )
    print(overview.rename({True: "ICM", False: "other"}, level=1).round(2).to_string(), "\n")
    print(
        both.loc[both["z"].abs() > 3, [*KEYS, "mean", "mean_r", "z"]]
        .round(2)
        .to_string(index=False)
    )


if __name__ == "__main__":
    main()
