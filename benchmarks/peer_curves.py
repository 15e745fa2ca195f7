"""Compare our LRT distances with those of the R packages, table by table.

    python benchmarks/peer_curves.py [--regenerate]

With --regenerate, R first computes tests/data/peer_curves.csv again. That takes a quarter of an
hour, and the packages GSE, cellWise and rrcov, with a robustbase before version 0.99.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import tsgs

DESIGN = Path(__file__).parent / "peers" / "peers.yaml"
TABLE = Path(__file__).parents[1] / "tests" / "data" / "peer_curves.csv"
OURS = {"r_two_step": "tsgs", "r_tsgs": "gre_c", "r_mve_s": "mve_s"}
OURS |= {"r_cellmcd": "cellmcd", "r_mcd": "mcd", "r_fs": "fs"}
POINT = ["estimator", "contamination", "p", "k"]
# Here the random subsets decide whether outliers are rejected, so these need many more tables.
NEAR_PEAKS = {
    "estimators": ["r_two_step", "r_tsgs", "r_mve_s"],
    "replicates": 200,
    "cases": [
        {"p": 10, "contamination": "icm", "k": 3},
        {"p": 10, "contamination": "thcm", "k": [6, 8, 13]},
        {"p": 20, "contamination": "thcm", "k": 14},
    ],
}


def losses(in_r: bool, **settings) -> pd.DataFrame:
    """Return the LRT distance of every fit; it is NaN where the fit failed."""
    parts = []
    for part in ({"estimators": list(OURS)}, NEAR_PEAKS):
        estimators = [name if in_r else OURS[name] for name in part["estimators"]]
        if "mcd" in estimators:  # the stored losses are of robustbase 0.95, which has this factor
            part = part | {"estimator.mcd._preset_": {"consistency": "observed"}}
        parts.append(tsgs.run_study(DESIGN, **part | settings | {"estimators": estimators}).results)
    return pd.concat(parts).drop_duplicates([*POINT, "replicate"])[[*POINT, "replicate", "lrt"]]


def compare_with_r(**settings) -> pd.DataFrame:
    """Return our losses over R's at each point, with standard errors from the pairs.

    A few tables can determine a mean, so the geometric mean is the sharper comparison.
    """
    ours, theirs = losses(in_r=False, **settings), pd.read_csv(TABLE)
    both = ours.merge(theirs, "outer", [*POINT, "replicate"], suffixes=("", "_r"), validate="1:1")
    both["difference"], both["log"] = both["lrt"] - both["lrt_r"], np.log(both.lrt / both.lrt_r)
    points = both.dropna(subset="log").fillna({"k": 0}).groupby(POINT)
    mean_r = points["lrt_r"].mean()
    return pd.DataFrame(
        {
            "pairs": points.size(),
            "ratio": points["lrt"].mean() / mean_r,
            "error": points["difference"].sem() / mean_r,
            "geometric": np.exp(points["log"].mean()),
            "geometric_error": points["log"].sem(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--regenerate", action="store_true")
    if parser.parse_args().regenerate:
        losses(in_r=True).to_csv(TABLE, index=False, float_format="%.5g", lineterminator="\n")
    print("Our mean over R's", compare_with_r().round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
