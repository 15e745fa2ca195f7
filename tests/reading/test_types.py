"""A file's own types are believed."""

import json
import struct
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import FAULTS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tsgs.core.errors import FileError
from tsgs.reading.options import Options
from tsgs.reading.sheet import as_strings, read_table

PLAIN = pd.DataFrame({"a": [1.5, 2.5, 4], "b": [3.0, 1, 2]})


@given(
    numbers=st.lists(st.decimals(-999, 999, places=3), min_size=3, max_size=3),
    kind=st.sampled_from(["json", "parquet", "xlsx"]),
    decimal=st.sampled_from([None, ",", "."]),
)
def test_a_typed_number_is_never_read_as_text(tmp_path_factory, numbers, kind, decimal):
    path, floats = tmp_path_factory.mktemp("typed") / f"x.{kind}", list(map(float, numbers))
    frame = pd.DataFrame({"typed": floats, "text": ["73,2", "71,8", "66,5"]})
    if kind == "json":
        frame.to_json(path, orient="records")
    elif kind == "xlsx":
        frame.to_excel(path, index=False)
    else:
        frame.assign(typed=[Decimal(number) for number in numbers]).to_parquet(path)
    values = read_table(path, Options(decimal=decimal, keep_totals=True)).values
    assert values.to_dict("list") == {"typed": floats, "text": [73.2, 71.8, 66.5]}


def test_numbers_and_text_in_one_column(tmp_path):
    records = [{"a": a, "b": 2} for a in (6.941, "7,5", "NA", "1,250", 7.125)]
    (tmp_path / "x.json").write_text(json.dumps(records), "utf-8")
    assert_array_equal(
        read_table(tmp_path / "x.json").values["a"], [6.941, 7.5, np.nan, 1.25, 7.125]
    )


def test_typed_numbers_do_not_settle_the_mark_of_text(tmp_path):
    PLAIN.assign(c=["19,875", "1,250", "2,500"]).to_json(tmp_path / "x.json", orient="records")
    with pytest.raises(FileError, match="--decimal"):
        read_table(tmp_path / "x.json")


def test_every_date_format_of_stata():
    sheet = read_table(FAULTS / "dates.dta")
    assert list(sheet.values) == ["a", "b", "c"]
    first = {name: as_strings(sheet.originals[name])[0] for name in ("born", "month", "quarter")}
    assert first == {"born": "2011-08-18", "month": "1979-04-01", "quarter": "2018-10-01"}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("kind", "declared", "stored", "written"),
    [
        ("sav", "MOYR8", 13_797_216_000, "2020-01-01"),
        ("sav", "QYR8", 13_797_216_000, "2020-01-01"),
        ("sav", "TIME11.2", 3600.5, "01:00:00.500000"),
        ("sav", "WKDAY3", 2, "2"),
        ("xport", "MONYY7", 21_915, "2020-01-01"),
        ("xport", "YYQ6", 21_915, "2020-01-01"),
        ("xport", "DTDATE9", 21_915 * 86_400, "2020-01-01"),
        ("dta", "%th", 120, "2020-01-01"),
        ("dta", "%tw", 3120, "3120"),
    ],
)
def test_a_declared_date_is_no_measurement(tmp_path, kind, declared, stored, written):
    frame, path = PLAIN.assign(c=[stored, stored, np.nan]), tmp_path / f"x.{kind}"
    getattr(pyreadstat, f"write_{kind}")(frame, path, variable_format={"c": declared})
    sheet = read_table(path)
    assert list(sheet.values) == ["a", "b"]
    assert list(as_strings(sheet.originals["c"])) == [written, written, ""]


def test_single_precision():
    sheet = read_table(FAULTS / "float.dta", Options(na=["-99.9"]))
    assert (sheet.values["a"][0], as_strings(sheet.originals["a"])[0]) == (9.54, "9.54")
    assert sheet.values.isna().sum().sum() == 5


def test_a_short_number_of_sas(tmp_path):
    values, path = np.arange(20) * 0.25 + 9.54, tmp_path / "x.xpt"
    pyreadstat.write_xport(pd.DataFrame({"a": values}), path)
    content = bytearray(path.read_bytes())
    length = content.index(b"HEADER RECORD*******NAM") + 84
    content[length : length + 2] = struct.pack(">h", 4)
    content[-160:] = np.frombuffer(content[-160:], np.uint8).reshape(20, 8)[:, :4].tobytes()
    path.write_bytes(content)
    assert_array_equal(read_table(path).values["a"], values.round(2))


def test_what_haven_declares():
    sheet = read_table(FAULTS / "haven.rds")
    assert sheet.left_out == {"region": "categories, by its type"}
    assert (sheet.values["age"].isna().sum(), 99 in set(sheet.values["age"])) == (2, False)


def test_two_data_sets_in_one_file():
    with pytest.raises(FileError, match="'ONE' and 'TWO'"):
        read_table(FAULTS / "two_members.xpt")


def test_a_merged_cell_holds_for_all_its_rows():
    sheet = read_table(FAULTS / "merged.xlsx", Options(by="site"))
    assert list(pd.Series(sheet.groups).value_counts()) == [50, 50]
    assert sheet.values.notna().all(axis=None)


def test_a_name_that_is_merged_over_two_lines_of_a_header(tmp_path):
    book = openpyxl.Workbook()
    for row in [["site", "pH"], [None, "before", "after"], *(["x", *r] for r in PLAIN.values)]:
        book.active.append(row)
    book.active.merge_cells("A1:A2")
    book.active.merge_cells("B1:C1")
    book.save(tmp_path / "x.xlsx")
    assert_array_equal(read_table(tmp_path / "x.xlsx").values, PLAIN)


def test_an_error_in_an_open_document_is_refused():
    with pytest.raises(ValueError, match="#DIV/0!"):
        read_table(FAULTS / "error.ods")


@pytest.mark.parametrize(("file", "rows"), [("strict.xlsx", 100), ("flat_parts.xlsx", 60)])
def test_workbooks_of_other_programs(file, rows):
    assert read_table(FAULTS / file).values.shape == (rows, 3)


@pytest.mark.parametrize("name", ["CASEID", "SEQN", "subjid"])
def test_an_identifier_in_any_order_is_known_by_its_name(tmp_path, name):
    PLAIN.assign(**{name: [70, 12, 33]}).to_csv(tmp_path / "x.csv", index=False)
    assert list(read_table(tmp_path / "x.csv").values) == ["a", "b"]
