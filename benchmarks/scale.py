"""Time 2SGS on large tables, and the start-up costs, each in a process of its own (Linux, macOS).

python benchmarks/scale.py
"""

import os
import subprocess
import sys
import tempfile
import time

FIT = """
import resource, sys, time, numpy as np, tsgs
from tsgs.simulate.contamination import icm
from tsgs.simulate.distribution import normal
rng = np.random.default_rng(0)
tsgs.TSGS().fit(rng.standard_normal((50, 3)))
X = icm(normal({n}, tsgs.random_correlation({p}, rng=rng), rng), 0.1, 6, rng)
start = time.process_time()
tsgs.TSGS().fit(X)
seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
print(f"2SGS, n = {n:,}, p = {p}: {{seconds:.2f}} s, peak {{megabytes:.0f}} MB")
"""
FIRST_FITS = """
import contextlib, time, numpy as np, tsgs
X = np.random.default_rng(0).standard_normal((50, 3))
holed = np.where(np.eye(50, 3), np.nan, X)
estimator, start = tsgs.TSGS(), time.process_time()
estimator.fit(X)
first = time.process_time() - start
for name in filter(lambda name: hasattr(getattr(tsgs, name), "min_rows"), tsgs.__all__):
    with contextlib.suppress(ValueError):
        getattr(tsgs, name)().fit(X).impute(2 * X)
        getattr(tsgs, name)().fit(holed)
print(f"{what}: 2SGS {{first:.1f}} s, all estimators {{time.process_time() - start:.1f}} s")
"""


def main():
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"TSGS_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
        programs = [FIRST_FITS.format(what=what) for what in ("Compiling", "Loading the cache")]
        sizes = [(10_000, 20), (100_000, 20), (1_000_000, 20), (1000, 100)]
        for program in programs + [FIT.format(n=n, p=p) for n, p in sizes]:
            subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "tsgs", "--help"], capture_output=True, check=True)
    print(f"tsgs --help: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    main()
