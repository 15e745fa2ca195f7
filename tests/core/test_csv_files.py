import numpy as np
import pandas as pd
import pytest

from tsgs.core.csv_files import read_csv, write_csv


@pytest.mark.parametrize("rows", [10, 50_000], ids=["pandas", "arrow"])
def test_a_table_comes_back_whole_and_holds_no_formula(tmp_path, rows):
    frame = pd.DataFrame({"label": "=1+1", "x": np.arange(rows) / 4})
    write_csv(tmp_path / "x.csv", frame)
    assert set(pd.read_csv(tmp_path / "x.csv")["label"]) == {"'=1+1"}
    pd.testing.assert_frame_equal(read_csv(tmp_path / "x.csv", ["label"]), frame)
