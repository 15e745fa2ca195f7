import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsgs.core.csv_files import read_csv, write_columns, write_csv
from tsgs.core.files import as_text


@pytest.mark.parametrize("rows", [10, 60_000])
def test_a_table_comes_back_whole_and_holds_no_formula(tmp_path, rows):
    frame = pd.DataFrame({"label": "=1+1", "x": np.arange(rows) / 4})
    write_csv(tmp_path / "x.csv", frame)
    assert set(pd.read_csv(tmp_path / "x.csv")["label"]) == {"'=1+1"}
    pd.testing.assert_frame_equal(read_csv(tmp_path / "x.csv", ["label"]), frame)


@pytest.mark.parametrize("text", ["a\r=1+1", "a\r\nb", "a\nb"])
def test_a_line_break_in_a_cell_does_not_split_its_row(tmp_path, text):
    write_csv(tmp_path / "frame.csv", pd.DataFrame({text: [text], "x": [1]}))
    columns = [pa.array([text]), pa.array(["1"])]
    write_columns(tmp_path / "text.csv", [text, "x"], columns, ",")
    for name in ("frame.csv", "text.csv"):
        assert (tmp_path / name).read_bytes().decode() == f'"{text}",x\n"{text}",1\n'


@given(
    st.lists(st.sampled_from(["größe", "µg/l", "\u22122.5", "€5", "温度", "17", "a", ",", "\n"])),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_unicode_text_is_never_taken_for_another_encoding(words, encoding):
    text = "".join(["a,b\n1,2\n", *words])
    assert str(as_text(text.encode(encoding))) == text
