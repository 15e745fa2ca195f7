import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, cells, normal_sample
from numpy.testing import assert_allclose, assert_array_equal

import tsgs


@pytest.fixture
def table(here):
    values = pd.DataFrame(normal_sample(150, 3)[0].round(4), columns=["=1+1", "<b>pH</b>", "zinc"])
    values.iloc[4, 2], values.iloc[9, 0], values.iloc[20] = 99, np.nan, np.nan
    names = pd.Series([f"@s{i}" for i in range(150)], name="sample")
    pd.concat([names, values], axis=1).assign(day="2024-01-02", flag=0).to_csv(
        "data.csv", index=False
    )
    return values


def test_the_summary_and_the_files(here, table, cli):
    status, output, _ = cli("fit", "data.csv", "--repair", "clear", "--out", "out")
    assert status == 0
    for part in [
        "150 rows and 3 usable",
        "'day': dates",
        "'flag': is constant",
        "@s4",
        "calibrated",
    ]:
        assert part in output
    fit = tsgs.TSGS(n_subsamples=5000).fit(table)
    assert_allclose(pd.read_csv("out/covariance.csv", index_col=0), fit.covariance_)
    assert_allclose(pd.read_csv("out/distances.csv")["squared_distance"], fit.dist_)
    assert pd.read_csv("out/flagged_cells.csv").iloc[0, :4].tolist() == ["'@s4", 6, "zinc", 99]
    imputed = pd.read_csv("out/imputed.csv")
    assert list(imputed) == ["sample", "'=1+1", "<b>pH</b>", "zinc", "day", "flag"]
    changed = imputed.iloc[:, 1:4].fillna(-9).to_numpy() != table.fillna(-9).to_numpy()
    assert cells(changed) == {(4, 2), (9, 0)}
    assert_allclose(
        imputed.iloc[:, 1:4], fit.impute(table.mask(changed)).where(changed, table), atol=5e-5
    )
    page = (here / "out/report.html").read_text("utf-8")
    assert "<b>" not in page
    assert page.index("Worst cells") < page.index("Flagged cells in each") < page.index("<img")
    assert page.count("<figure>") == len(pd.read_csv("out/flagged_cells.csv"))


def test_json(here, table, cli):
    status, output, notes = cli(
        "fit", "data.csv", "--json", "alpha=0.99", "seed=3", "n_subsamples=50"
    )
    result, fit = (
        json.loads(output),
        tsgs.TSGS(alpha=0.99, random_state=3, n_subsamples=50).fit(table),
    )
    assert (status, result["columns"], result["n_rows"]) == (0, list(table), 150)
    assert_array_equal(result["covariance"], fit.covariance_)
    assert result["squared_distances"][20] is None
    assert "'flag'" in notes
    assert [path.name for path in here.iterdir()] == ["data.csv"]


def test_any_estimator(here, table, cli):
    assert "TSGS and GSE accept" in cli("fit", "data.csv", "--estimator", "mcd")[2]
    (here / "mine.py").write_text(
        "import numpy as np\ndef cov(X):\n    print('hi')\n    return np.cov(X.T)"
    )
    table.dropna().to_csv("complete.csv", index=False)
    result = json.loads(cli("fit", "complete.csv", "--json", "--estimator", "mine.cov")[1])
    assert_allclose(result["covariance"], table.dropna().cov())


def test_fill_values_do_not_stop_the_report(table, cli):
    table.iloc[30] = 1e300
    table.to_csv("fill.csv", index=False)
    status, output, _ = cli("fit", "fill.csv")
    assert (status, "1e+300" in output) == (0, True)


def test_a_row_with_every_cell_flagged_is_outlying(table, cli):
    table.iloc[:3] += 30
    table.to_csv("gross.csv", index=False)
    assert {1, 2, 3} <= set(json.loads(cli("fit", "gross.csv", "--json")[1])["outlying_rows"])


def test_the_input_is_never_overwritten(here, table, cli):
    before = (here / "data.csv").rename("imputed.csv").read_bytes()
    assert "overwrite the input" in cli("fit", "imputed.csv", "--out", ".")[2]
    (here / "new.csv").write_bytes(before)
    assert "overwrite" in cli("fit", "new.csv", "--reference", "imputed.csv", "--out", ".")[2]
    assert (here / "imputed.csv").read_bytes() == before


@pytest.mark.parametrize("step", ["write", "move"])
def test_a_failed_run_leaves_the_earlier_files_whole(here, table, cli, monkeypatch, step):
    def contents():
        return {path.name: path.read_bytes() for path in (here / "out").iterdir()}

    def replace(source, target):
        is_final = Path(target).parent.name == "out"
        if Path(target).name == source.name == "imputed.csv" and is_final:
            raise OSError(errno.ENOSPC, "No space left on device")
        if step == "write" and Path(target).name == "imputed.csv" and not is_final:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_replace(source, target)

    assert cli("fit", "data.csv", "--out", "out")[0] == 0
    before, real_replace = contents(), Path.replace
    (2 * table).to_csv("other.csv", index=False)
    monkeypatch.setattr(Path, "replace", replace)
    status, _, errors = cli("fit", "other.csv", "--out", "out")
    assert (status, "No space left" in errors) == (1, True)
    assert contents() == before


def test_the_files_are_written_though_the_reader_of_the_summary_has_left(here, cli, monkeypatch):
    def leave(*_):
        raise BrokenPipeError

    monkeypatch.setattr("tsgs.cli.fit._print_summary", leave)
    cli("fit", CASES / "missing.csv", "--out", "out")
    assert (here / "out/report.html").is_file()
