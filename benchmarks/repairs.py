"""How many true cells `tsgs fit` rewrites, and how many planted errors it mends.

Usage: python benchmarks/repairs.py [FILE...]

Without files, it takes public tables from scikit-learn and from R, with robustbase and rrcov.
Every published value counts as true, though some are surely errors.
"""

import io
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets

import tsgs
from tsgs.analysis.findings import analyse
from tsgs.analysis.model import Method, Request
from tsgs.reading.sheet import read_table

# The rule's constants were chosen on these tables, among others.
TUNING = {
    "sklearn": "wine diabetes breast_cancer iris",
    "datasets": "quakes swiss state.x77 USArrests trees LifeCycleSavings attitude",
}
# Tables that only checked the choice, with at least three measurements and five rows for each.
CHECKING = {
    "datasets": "EuStockMarkets Theoph freeny infert mtcars rock",
    "robustbase": "ambientNOxCH education hbk milk",
    "rrcov": "Appalachia bus diabetes fish machines rice soil un86",
}
REPLICATES = 3
REQUEST = Request(
    Method("2SGS", tsgs.TSGS()),
    Method("DDC-MRCD", tsgs.MRCD(filter="DDC")),
    level=0.99,
    transform=False,
    repair="clear",
    enlarge_search=True,
)


def public_tables(packages):
    for package, names in packages.items():
        for name in names.split():
            if package == "sklearn":
                options = {"scaled": False} if name == "diabetes" else {}
                yield (
                    name,
                    getattr(datasets, f"load_{name}")(as_frame=True, **options).data.iloc[:, :13],
                )
            else:
                source = "state" if name == "state.x77" else name
                script = f"data({source}, package='{package}'); write.csv({name}, row.names=FALSE)"
                text = subprocess.check_output(["Rscript", "-e", script], text=True)
                yield name, pd.read_csv(io.StringIO(text))


def repaired(table):
    """Return the fitted columns of a table, before and after `--repair clear`."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "table.csv"), index=False)
        findings = analyse(read_table(path), REQUEST)
    before = findings.results[0].table.reset_index(drop=True)
    after = before.copy()
    for cell in findings.changes.query("reason == 'flagged'").itertuples():
        after.loc[cell.Index, cell.column] = cell.imputed
    return before, after


def times_ten(X, rng):
    return X.mask(rng.random(X.shape) < 0.01, 10 * X)


def gross(X, rng):
    shifts = rng.choice([-1, 1], X.shape) * rng.uniform(8, 20, X.shape) * X.std().to_numpy()
    return X.mask(rng.random(X.shape) < 0.1, X + shifts)


def count(table):
    """Count the cells of each kind. An error is mended if under half of it remains."""
    truth, after = repaired(table)
    observed, rng = truth.notna(), np.random.default_rng(0)
    masks = [("true", observed), ("true hit", observed & (after != truth))]
    for spoil in [times_ten] * REPLICATES + [gross]:
        X = spoil(truth, rng)
        before, after = (table.reindex(columns=X.columns).fillna(X) for table in repaired(X))
        old, new = (before - truth).abs(), (after - truth).abs()
        masks += [(spoil.__name__, old > 0), (f"{spoil.__name__} hit", new < old / 2)]
        masks += [("worse", (old > 0) & (new > old))]
    return sum((Counter({key: int(mask.to_numpy().sum())}) for key, mask in masks), Counter())


def print_table(tables):
    def print_row(name, counts):
        shares = []
        for key, digits in [("true", 3), ("times_ten", 1), ("gross", 1)]:
            hit, cells = counts[f"{key} hit"], counts[key]
            shares.append(f"{hit:,} of {cells:,} ({hit / max(cells, 1):.{digits}%})")
        print("|", " | ".join([name, *shares, str(counts["worse"])]), "|", flush=True)

    print("| Table | True cells rewritten | Times ten, mended | Gross, mended | Made worse |")
    print("|:--|--:|--:|--:|--:|")
    total = Counter()
    for name, table in tables:
        try:
            counts = count(table)
        except ValueError as error:
            print(f"{name} is refused: {error}", file=sys.stderr)
            continue
        print_row(name, counts)
        total += counts
    print_row("All", total)
    print()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if files := [Path(name) for name in sys.argv[1:]]:
        print_table((file.stem, read_table(file).values) for file in files)
    else:
        print_table(public_tables(TUNING))
        print_table(public_tables(CHECKING))
