"""Time `tsgs fit` here and in another checkout, side by side (Linux).

python benchmarks/command.py OTHER_CHECKOUT [FILE ...]

A simulated CSV of a million rows by 20 columns is always among the files.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import tsgs
from tsgs.core.csv_files import write_csv
from tsgs.simulate.contamination import icm
from tsgs.simulate.distribution import normal


def write_table(path, n):
    rng = np.random.default_rng(0)
    X = icm(normal(n, tsgs.random_correlation(20, rng=rng), rng), 0.05, 6, rng)
    write_csv(path, pd.DataFrame(X.round(5)).add_prefix("v"))


def measure(checkout, file, out):
    """Return the wall seconds and the peak gigabytes of one command."""
    start, words = time.perf_counter(), [sys.executable, "-m", "tsgs", "fit", file, "--out", out]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    _, status, usage = os.wait4(subprocess.Popen(words, cwd=checkout, **quiet).pid, 0)
    if status:
        raise SystemExit(f"tsgs fit {file} failed in {checkout}.")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def side_by_side(checkouts, file, out):
    """Return each checkout's medians, taking turns for two minutes."""
    rounds, start = [], time.perf_counter()
    while time.perf_counter() - start < 120:
        rounds.append([measure(checkout, file, out) for checkout in checkouts])
    return np.median(rounds, axis=0)


def main():
    other, *files = (Path(word).resolve() for word in sys.argv[1:])
    checkouts = [other, Path(__file__).parents[1]]
    with tempfile.TemporaryDirectory() as folder:
        small, large, out = (Path(folder, name) for name in ("small.csv", "large.csv", "out"))
        write_table(small, 300)
        subprocess.run([sys.executable, __file__, "--write", large], check=True)
        for checkout in checkouts:
            compileall.compile_dir(checkout / "tsgs", quiet=1)  # as an installation does
            measure(checkout, small, out)  # compiles the kernels
        for file in [*files, large]:
            (then, memory_then), (now, memory) = side_by_side(checkouts, file, out)
            print(
                f"{file.name}: {then:.1f} s and {memory_then:.2f} GB there, {now:.1f} s and "
                f"{memory:.2f} GB here: {then / now:.1f} times as fast"
            )


if __name__ == "__main__":
    # A child's peak memory starts from its parent's, so another process writes the large table.
    write_table(Path(sys.argv[2]), 1_000_000) if sys.argv[1] == "--write" else main()
