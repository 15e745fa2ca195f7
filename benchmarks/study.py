"""Time a slice of the paper's main study here and in another checkout, side by side.

    python benchmarks/study.py OTHER_CHECKOUT [--replicates 2] [--rounds 2]

A slice is some replicates of every cell, on all cores. The two checkouts take turns, so that a
machine whose speed varies treats them alike. Start-up and compilation are not counted.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

SLICE = """
import tempfile, time, tsgs
with tempfile.TemporaryDirectory() as folder:
    tsgs.run_study("robustness", replicates=2, k=[1, 2], out=folder + "/a")
    start = time.perf_counter()
    tsgs.run_study("robustness", replicates={replicates}, out=folder + "/b")
    print(time.perf_counter() - start)
"""


def seconds(checkout, replicates):
    words = [sys.executable, "-c", SLICE.format(replicates=replicates)]
    variables = os.environ | {"PYTHONPATH": str(checkout.resolve())}  # for the workers too
    return float(subprocess.check_output(words, cwd=checkout, env=variables))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("--replicates", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=2)
    args = parser.parse_args()
    checkouts, rounds = [args.other, Path(__file__).parents[1]], []
    for _ in range(args.rounds):
        rounds.append([seconds(checkout, args.replicates) for checkout in checkouts])
        print("{:.1f} s there, {:.1f} s here".format(*rounds[-1]), flush=True)
    then, now = map(sum, zip(*rounds, strict=True))
    print(f"{then / now:.2f} times as fast")


if __name__ == "__main__":
    main()
