"""Time this checkout and another one by the clock, taking turns, and print the medians.

    python benchmarks/compare_checkouts.py [OTHER] [--parts sweep fit ...] [--rounds 5]

The sweep and the loop are compared with scripts that make the same fits with joblib alone.
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parents[1]
SWEEP = "contamination=icm,thcm p=10 fraction=0.1 k=1,2,3,5,8,12,20,40 estimators=mle,mcd,tsgs"
LOOP = "contamination=icm k=range(1,61) estimators=plain_loop.sample"
SAMPLE = "import numpy as np\n\ndef sample(X):\n    return np.cov(X, rowvar=False)\n"

# Each program prepares, and then defines the `work` that is timed. Imports are not timed.
SETUP = """
import contextlib, time, warnings, numpy as np, threadpoolctl, tsgs
from tsgs.simulate.contamination import icm_random_k, thcm_random_k
warnings.simplefilter("ignore")
def table(n, p):
    rng = np.random.default_rng(0)
    correlation = 0.9 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(correlation).T
    return np.where(rng.random((n, p)) < 0.1, 6.0, X)
"""
FIRST_FIT = """
estimator, X = tsgs.TSGS(), table(200, 10)
def work():
    estimator.fit(X)
"""
EVERY_ESTIMATOR = """
public = [getattr(tsgs, name) for name in tsgs.__all__]
X = table(200, 5)
def work():
    for estimator in (each() for each in public if hasattr(each, "min_rows")):
        estimator.fit(X).impute(2 * X)
        with contextlib.suppress(ValueError):  # some take no missing cells
            estimator.fit(np.where(np.eye(*X.shape), np.nan, X))
"""
SMALL_FITS = """
estimator, rng, tables = tsgs.{}(), np.random.default_rng(0), []
for _ in range(100):
    truth = tsgs.random_correlation(20, rng=rng)
    X = rng.multivariate_normal(np.zeros(20), truth, 200)
    tables += [icm_random_k(X.copy(), 0.1, rng), thcm_random_k(X.copy(), truth, 0.1, rng)]
estimator.fit(X)
threadpoolctl.threadpool_limits(1)
def work():
    for X in tables:
        estimator.fit(X)
"""
LARGE_FIT = """
estimator, X = tsgs.{}(), table(100_000, 20)
estimator.fit(X[:2500, :3])
def work():
    estimator.fit(X)
"""
TIMING = """
start = time.perf_counter()
work()
print(time.perf_counter() - start)
"""


def command(words):
    return ["-m", "tsgs", *words.split()]


def program(text):
    return ["-c", SETUP + text + TIMING]


PARTS = {  # the title, and the arguments of Python
    "sweep": ("The README's sweep", command(f"run {SWEEP} replicates=20")),
    "loop": ("120,000 quick fits", command(f"run {LOOP} replicates=2000")),
    "robustness": ("robustness, 4 replicates", command("run robustness replicates=4")),
    "by": ("tsgs fit --by, 40 x 50 x 4", command("fit groups.csv --by site")),
    "fit": ("tsgs fit, 75 x 4", command("fit table.csv")),
    "mve_s": ("200 fits of MVE-S, p = 20", program(SMALL_FITS.format("MVES"))),
    "mrcd": ("200 fits of MRCD, p = 20", program(SMALL_FITS.format("MRCD"))),
    "cellmix": ("CellMix, 100,000 x 20", program(LARGE_FIT.format("CellMix"))),
    "cellmcd": ("cellMCD, 100,000 x 20", program(LARGE_FIT.format("CellMCD"))),
    "first": ("First 2SGS fit, empty cache", program(FIRST_FIT)),
    "all": ("Every estimator, empty cache", program(EVERY_ESTIMATOR)),
}
WITHOUT_CACHE = {"first", "all"}


def seconds(arguments, checkout, *, cached):
    """Run Python in a new folder, with the tsgs of a checkout. A program prints its own time."""
    with tempfile.TemporaryDirectory() as folder:
        X = np.random.default_rng(0).normal(size=(75, 4))
        X[:14] += 10
        np.savetxt(Path(folder, "table.csv"), X, "%.2f", ",", header="a,b,c,d", comments="")
        X = np.random.default_rng(0).multivariate_normal(np.zeros(4), np.eye(4) + 1, 2000)
        lines = (f"s{i // 50},{','.join(f'{x:.3f}' for x in row)}\n" for i, row in enumerate(X))
        Path(folder, "groups.csv").write_text("site,a,b,c,d\n" + "".join(lines))
        Path(folder, "plain_loop.py").write_text(SAMPLE)
        variables = os.environ | {"PYTHONPATH": str(checkout)}
        variables |= {} if cached else {"TSGS_CACHE_DIR": folder}
        start, words = time.perf_counter(), [sys.executable, *arguments]
        run = subprocess.run(words, env=variables, cwd=folder, capture_output=True, text=True)
        elapsed = time.perf_counter() - start
    if run.returncode:
        sys.exit(run.stderr)
    return float(run.stdout) if arguments[0] == "-c" else elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("other", type=Path, nargs="?", help="without it, only this one is timed")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    checkouts = [HERE, args.other.resolve()] if args.other else [HERE]
    for checkout in checkouts:
        if not (checkout / "tsgs").is_dir():
            parser.error(f"{checkout} is not a checkout of tsgs")
        compileall.compile_dir(checkout / "tsgs", quiet=1)  # as an installation does

    print(f"{'Seconds':30}{'this':>8}{'other':>8}{'ratio':>8}  its range")
    for part in args.parts:
        (title, arguments), cached = PARTS[part], part not in WITHOUT_CACHE
        sides = [(arguments, checkout) for checkout in checkouts]
        if part in ("sweep", "loop"):
            sides[1:] = [([HERE / f"benchmarks/plain_{part}.py"], HERE)]
        count = args.rounds + cached  # the first round only fills the cache
        rounds = [[seconds(*side, cached=cached) for side in sides] for _ in range(count)][cached:]
        line = f"{title:30}" + "".join(f"{time:8.2f}" for time in np.median(rounds, axis=0))
        if len(sides) > 1:
            ratios = [this / other for this, other in rounds]
            line += f"{statistics.median(ratios):8.2f}  {min(ratios):.2f} to {max(ratios):.2f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
