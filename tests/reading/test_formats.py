"""The formats that are read, those that are refused, and codes for missing values."""

import bz2
import gzip
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import FAULTS, real_data
from numpy.testing import assert_array_equal

from tsgs.core.errors import FileError
from tsgs.reading import sources
from tsgs.reading.options import Options
from tsgs.reading.sheet import read_table

CSV = b"a,b\n1.5,2\n,4\n5,6.25\n"
VALUES = [[1.5, 2], [np.nan, 4], [5, 6.25]]
RECORDS = [{"a": 1.5, "b": 2}, {"b": 4, "a": None}, {"a": 5, "b": 6.25}]


def write_zip(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    "file",
    ["stata.dta", "records.json", "zipped.csv.zip", "hash_header_units.txt", "year_header.csv"],
)
def test_one_table_in_several_forms(file):
    values = read_table(FAULTS / file).values
    assert_array_equal(values, pd.read_json(FAULTS / "records.json", precise_float=True))
    assert list(values) == (["1960", "1961", "1962", "1963"] if "year" in file else list("abcd"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("x.csv.gz", gzip.compress(CSV)),
        ("x", bz2.compress(CSV)),
        ("x.jsonl", "\n".join(map(json.dumps, RECORDS)).encode()),
        ("x.json", json.dumps({"count": 3, "results": RECORDS}).encode("utf-16")),
        ("x.txt", b"# made by hand\n# a b\n1.5 2\nNA 4\n# a remark\n5 6.25\n"),
    ],
    ids=["gzip", "bzip2", "lines", "wrapped", "comments"],
)
def test_other_forms(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    values = read_table(tmp_path / name).values
    assert list(values) == ["a", "b"]
    assert_array_equal(values, VALUES)


def write_ods(path, rows):
    """Write a sheet. A text that begins with `<` stands for a cell as it is."""

    def cell(value):
        if isinstance(value, str):
            text = f'<table:table-cell office:value-type="string" office:string-value="{value}"/>'
            return value if value.startswith("<") else text
        number = f'office:value-type="float" office:value="{value}"'
        return f"<table:table-cell {'' if np.isnan(value) else number}/>"

    lines = "".join(f"<table:table-row>{''.join(map(cell, r))}</table:table-row>" for r in rows)
    sheet = f'<table:table table:name="S">{lines}</table:table>'
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f"<office:spreadsheet>{sheet}</office:spreadsheet>",
    }
    return write_zip(path, members)


def test_an_open_document_sheet(tmp_path):
    assert_array_equal(read_table(write_ods(tmp_path / "x.ods", ["ab", *VALUES])).values, VALUES)


def test_a_merged_cell_of_an_open_document_holds_for_each_row(tmp_path):
    value = 'office:value-type="float" office:value="0.25"'
    rows = [["a", "b", "c"], *np.random.default_rng(0).normal(size=(12, 3)).tolist()]
    rows[3][:2] = [f'<table:table-cell {value} table:number-columns-repeated="2"/>']
    rows[3][1] = f'<table:table-cell {value} table:number-rows-spanned="2"/>'
    rows[4][2] = "<table:covered-table-cell/>"
    values = read_table(write_ods(tmp_path / "x.ods", rows)).values
    assert (values["c"] == 0.25).tolist() == [i in (2, 3) for i in range(12)]


@pytest.mark.parametrize("declared", ["", 'office:value-type="float"'])
def test_an_open_documents_formula_must_have_been_calculated(tmp_path, declared):
    rows = ["ab", *map(list, VALUES)]
    rows[2][1] = f'<table:table-cell table:formula="of:=[.A3]*2" {declared}/>'
    with pytest.raises(ValueError, match=r"Cell B3 .* never calculated"):
        read_table(write_ods(tmp_path / "x.ods", rows))


def test_declared_missing_values_and_labels(tmp_path):
    frame = pd.DataFrame({"a": [1.5, -9, 5], "b": [2, 4, 6.25], "sex": [1, 2, 1]})
    labels = {"sex": {1: "f", 2: "m"}, "b": {2: "the least"}}
    spss, stata = tmp_path / "x.sav", tmp_path / "x.dta"
    pyreadstat.write_sav(frame, spss, missing_ranges={"a": [-9]}, variable_value_labels=labels)
    pyreadstat.write_dta(frame, stata, variable_value_labels=labels)
    dot_a = np.float64(2.0**1023 * (1 + 2**-12))  # how Stata stores the missing value .a
    stata.write_bytes(stata.read_bytes().replace(np.float64(-9).tobytes(), dot_a.tobytes()))
    for sheet in map(read_table, (spss, stata)):
        assert_array_equal(sheet.values, VALUES)
        assert sheet.originals["sex"].to_pylist() == ["f", "m", "f"]


def test_a_sas_transport_file(tmp_path):
    pyreadstat.write_xport(pd.DataFrame(VALUES, columns=["a", "b"]), tmp_path / "x.xpt")
    assert_array_equal(read_table(tmp_path / "x.xpt").values, VALUES)


@pytest.mark.parametrize(
    ("file", "shape"),
    [("iris.sav", (150, 4)), ("iris.sas7bdat", (150, 4)), ("concrete.xls", (1030, 9))],
)
def test_real_files(file, shape):
    assert read_table(real_data(file)).values.shape == shape


def test_a_zip_archive_holds_one_table_of_a_limited_size(tmp_path, monkeypatch):
    members = {"d/x.csv": CSV, "__MACOSX/d/._x.csv": b"\0", "README.txt": b"Data."}
    assert_array_equal(read_table(write_zip(tmp_path / "x.zip", members)).values, VALUES)
    with pytest.raises(FileError, match=r"'d/x.csv' and 'y.csv'"):
        read_table(write_zip(tmp_path / "two.zip", members | {"y.csv": CSV}))
    monkeypatch.setattr(sources, "MAX_BYTES", 10)
    with pytest.raises(FileError, match="unpacks to over"):
        read_table(tmp_path / "x.zip")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.csv", b"%PDF-1.7", "is a PDF"),
        ("x.h5", b"\x89HDF\r\n\x1a\n\0", "is an HDF5 file"),
        ("x.pkl", pickle.dumps(VALUES), "is a Python pickle"),
        ("x.xls", b"<html><table><tr><td>1", "is an XML or HTML file"),
        ("x.jmp", bytes(range(200)), "is a binary .jmp file"),
        ("x.json", b'{"a": [1, 2], "b": [3, 4]}', "not a list of records"),
        ("x.json", b'[{"a": 1},', "cannot be read as JSON"),
        ("x.dta", b"\0" * 50, "cannot be read as Stata"),
        ("x.gz", gzip.compress(CSV)[:-12], "damaged"),
        ("x.pdf.gz", gzip.compress(b"%PDF"), r"x\.pdf\.gz is a PDF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_format(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FileError, match=message) as refusal:
        read_table(tmp_path / name)
    assert "encoding" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("Year", ["1820", "1825", "1826"]),
        ("time", ["1990.25", "1990.5", "1990.75"]),
        ("date", ["20240105", "20240112", "20240201"]),
        ("when", ["05.01.2024", "12.01.2024", "01.02.2024"]),
    ],
)
def test_a_date_or_year_labels_the_rows(tmp_path, name, labels):
    pd.DataFrame(VALUES, columns=["a", "b"]).assign(**{name: labels}).to_csv(
        tmp_path / "x", index=False
    )
    sheet = read_table(tmp_path / "x")
    assert (list(sheet.labels), list(sheet.values)) == (labels, ["a", "b"])


def test_a_duration_in_years_is_a_measurement(tmp_path):
    (tmp_path / "x").write_text("years,a\n3,1.5\n12,2\n7,4\n")
    assert list(read_table(tmp_path / "x").values) == ["years", "a"]


@pytest.mark.parametrize(
    ("code", "missing", "note"),
    [
        ("a=0", [2, 0, 0], "column 'a' (2)"),
        ("a,b=0", [2, 1, 0], "columns 'a' (2) and 'b' (1)"),
        ("x=y=0", [0, 0, 1], "column 'x=y' (1)"),
        ("0", [2, 1, 1], "'x=y' (1)"),
        ("b=77", [0, 0, 0], "matches no cell"),
        ("skin=0", [0, 0, 0], "there is no column 'skin'"),
    ],
)
def test_a_code_for_some_columns(tmp_path, code, missing, note):
    (tmp_path / "x").write_text("a,b,x=y\n0,0,3.5\n0.0,7,0\n4.5,8,2\n")
    sheet = read_table(tmp_path / "x", Options(na=[code]))
    assert sheet.values.isna().sum().tolist() == missing
    assert note in sheet.notes[-1]


def test_a_long_id_that_is_stored_as_a_float_labels_the_rows(tmp_path):
    ids = [60956934985, 10956934981, 40956934983]
    frame = pd.DataFrame(VALUES, columns=["a", "b"]).assign(id=np.array(ids, float))
    pyreadstat.write_sav(frame, tmp_path / "x.sav")
    sheet = read_table(tmp_path / "x.sav")
    assert list(sheet.labels) == list(map(str, ids))
    assert_array_equal(sheet.values, VALUES)


def test_a_named_index_of_consecutive_numbers_is_kept(tmp_path):
    years = pd.RangeIndex(1941, 1944, name="year")
    pd.DataFrame(VALUES, years, ["a", "b"]).to_parquet(tmp_path / "x.parquet")
    assert list(read_table(tmp_path / "x.parquet").labels) == ["1941", "1942", "1943"]


def test_a_column_of_whole_numbers_has_the_files_decimal_mark(tmp_path):
    (tmp_path / "x.csv").write_text("a;b\n1,5;2\n2,5;\n3,25;7\n")
    assert read_table(tmp_path / "x.csv").decimals == {"a": ",", "b": ","}
