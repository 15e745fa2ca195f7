"""Compare our LRT distances with those of the R packages, table by table.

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
POINT = ["estimator", "contamination", "p", "k"]


def losses(**settings) -> pd.DataFrame:
    """Return the LRT distance of every fit; it is NaN where the fit failed."""
    return tsgs.run_study(DESIGN, **settings).results[[*POINT, "replicate", "lrt"]]


def compare_with_r(**settings) -> pd.DataFrame:
    """Return, for each point, our mean over R's and the standard error of that from the pairs."""
    ours, theirs = losses(estimators=OURS, **settings), pd.read_csv(TABLE)
    both = ours.merge(theirs, "outer", [*POINT, "replicate"], suffixes=("", "_r"), validate="1:1")
    both["difference"] = both["lrt"] - both["lrt_r"]
    points = both.fillna({"k": 0}).groupby(POINT)
    mean_r = points["lrt_r"].mean()
    return pd.DataFrame(
        {
            "pairs": points["difference"].count(),
            "ratio": points["lrt"].mean() / mean_r,
            "error": points["difference"].sem() / mean_r,
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--regenerate", action="store_true")
    if parser.parse_args().regenerate:
        losses().to_csv(TABLE, index=False, float_format="%.5g", lineterminator="\n")
    print("Our mean over R's", compare_with_r().round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
