"""Compare our mean LRT distances with those of the R packages, on the very same tables.

    python benchmarks/peer_curves.py [--regenerate]

With --regenerate, R first computes tests/data/peer_curves.csv again. That takes a few minutes, and
the packages GSE, cellWise and rrcov.
"""

import argparse
from pathlib import Path

import pandas as pd

import tsgs

DESIGN = Path(__file__).parent / "peers" / "peers.yaml"
TABLE = Path(__file__).parents[1] / "tests" / "data" / "peer_curves.csv"
OURS = ["tsgs", "gre_c", "cellmcd", "mcd", "fs", "mve_s"]
KEYS = ["estimator", "contamination", "p", "n", "fraction", "k"]


def curves(**settings):
    summary = tsgs.run_study(DESIGN, **settings).summary
    return summary[[*KEYS, "replicates", "failures", "mean", "mcse"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--regenerate", action="store_true")
    if parser.parse_args().regenerate:
        curves().to_csv(TABLE, index=False, float_format="%.4g", lineterminator="\n")
    both = curves(estimators=OURS).merge(pd.read_csv(TABLE), on=KEYS, suffixes=("", "_r"))
    both["ratio"] = both["mean"] / both["mean_r"]
    ratios = both.pivot(index=["contamination", "p", "k"], columns="estimator", values="ratio")
    print("Our mean over R's", ratios.round(2).to_string(), sep="\n")
    print(f"Failures: {both['failures'].sum()} of ours, {both['failures_r'].sum()} of R's")


if __name__ == "__main__":
    main()
