"""Time each estimator beside its peers: the same tables, the same run, one thread.

    python benchmarks/speed.py [--tables N] [--only LABEL ...]

A peer is shown as missing unless it is installed: its R package, or robustcov, which needs
Python 3.12 or later.
"""

import argparse
import importlib
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import tsgs
from tsgs.core.formatting import number
from tsgs.report.formats import Table, as_markdown
from tsgs.simulate.contamination import icm_random_k, thcm_random_k
from tsgs.simulate.distribution import normal
from tsgs.study.storage.provenance import environment

SNIP_START = "apply(X, 2, function(x) as.numeric(rank(abs(x - median(x))) <= 0.85 * length(x)))"
GRE_C = {"filter": "UBF-DDC", "rho": "rocke", "init": "emve_c"}

PYTHON_PEERS = {"sklearn.covariance", "robustcov"}

# A label, our estimator, and the peer's package and call.
PAIRS = [
    ("2SGS", tsgs.TSGS(), ("GSE", 'TSGS(X, filter = "UF")')),
    ("MCD", tsgs.MCD(), ("rrcov", "CovMcd(X)")),
    ("MCD", tsgs.MCD(), ("sklearn.covariance", "MinCovDet(random_state=0)")),
    ("MCD", tsgs.MCD(), ("robustcov", "FastMCD()")),
    ("FS", tsgs.FastS(), ("rrcov", 'CovSest(X, method = "sfast")')),
    ("MVE-S", tsgs.MVES(), ("rrcov", 'CovSest(X, method = "bisquare")')),
    ("HSD", tsgs.HSD(), ("rrcov", "CovSde(X, nsamp = 200 * ncol(X))")),
    ("SnipEM", tsgs.SnipEM(), ("snipEM", f"snipEM(X, {SNIP_START})")),
    ("GRE-C", tsgs.TSGS(**GRE_C), ("GSE", 'TSGS(X, method = "rocke", init = "emve_c")')),
    ("cellMCD", tsgs.CellMCD(), ("cellWise", "cellMCD(X)")),
    ("cellMCD", tsgs.CellMCD(), ("robustcov", "CellMCD()")),
    ("MRCD", tsgs.MRCD(), ("rrcov", "CovMrcd(X, alpha = 0.75)")),
    ("MRCD", tsgs.MRCD(), ("robustcov", "MRCD(support_fraction=0.75)")),
    ("CellMix", tsgs.CellMix(), None),
]

R_PROGRAM = """
suppressMessages(library({package}))
fit <- function(X) capture.output(suppressWarnings({call}))
warm_up <- try(fit(matrix(rnorm(60), 30)), silent = TRUE)
for (file in commandArgs(TRUE)) {{
  X <- as.matrix(read.csv(file, header = FALSE))
  cat(tryCatch(sum(system.time(fit(X))[1:2]), error = function(e) "nan"), "")
}}
"""


def tables(p, contamination, count):
    """Draw tables as the paper's timing study does: n = 10p, 10% outliers of a random size."""
    for replicate in range(count):
        rng = np.random.default_rng([p, replicate])
        truth = tsgs.random_correlation(p, rng=rng)
        X = normal(10 * p, truth, rng)
        yield (
            icm_random_k(X, 0.1, rng)
            if contamination == "icm"
            else thcm_random_k(X, truth, 0.1, rng)
        )


def python_seconds(estimator, data):
    estimator.fit(data[0])
    with threadpool_limits(1):  # only now are all its libraries loaded
        for X in data:
            start = time.process_time()
            estimator.fit(X)
            yield time.process_time() - start


def peer_seconds(package, call, data):
    if package not in PYTHON_PEERS:
        return r_seconds(package, call, data)
    try:
        module = importlib.import_module(package)
    except ImportError:
        return [np.nan]
    return python_seconds(eval(f"module.{call}", {"module": module}), data)


def r_seconds(package, call, data):
    if not shutil.which("Rscript"):
        return [np.nan]
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "time.R")
        program.write_text(R_PROGRAM.format(package=package, call=call))
        files = [Path(folder, f"{index}.csv") for index in range(len(data))]
        for file, X in zip(files, data, strict=True):
            np.savetxt(file, X, delimiter=",")
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(
            ["Rscript", program, *files], capture_output=True, text=True, env=one_thread
        )
    return [np.nan] if done.returncode else [float(word) for word in done.stdout.split()]


def typical_ms(method, p, count):
    """Return the geometric mean over ICM and THCM of the median time."""
    medians = []
    for contamination in ("icm", "thcm"):
        data = list(tables(p, contamination, count))
        seconds = (
            peer_seconds(*method, data)
            if isinstance(method, tuple)
            else python_seconds(method, data)
        )
        medians.append(np.nanmedian(list(seconds)))
    return 1000 * np.sqrt(np.prod(medians))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--tables", type=int, default=5, help="for each p and contamination")
    parser.add_argument("--only", nargs="+", choices=list(dict.fromkeys(pair[0] for pair in PAIRS)))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows, our_ms = [], {}
    for label, estimator, peer in PAIRS:
        if args.only and label not in args.only:
            continue
        rows.append([label, peer[0] if peer else "none"])
        for p in (10, 20):
            if (label, p) not in our_ms:  # one figure, however many peers it has
                our_ms[label, p] = typical_ms(estimator, p, args.tables)
            ours = our_ms[label, p]
            theirs = np.nan if peer is None else typical_ms(peer, p, args.tables)
            absent = ["" if peer is None else "missing", ""]
            compared = absent if np.isnan(theirs) else [number(theirs), number(theirs / ours, 2)]
            rows[-1] += [number(ours), *compared]
    header = [
        ["", "peer", *(f"{what}, p={p}" for p in (10, 20) for what in ("ours", "peer", "ratio"))]
    ]
    print(
        as_markdown(
            Table("", "CPU milliseconds for one fit", environment()["machine"], header, rows)
        )
    )


if __name__ == "__main__":
    main()
