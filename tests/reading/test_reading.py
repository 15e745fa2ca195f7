import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from tsgs.core.errors import FileError
from tsgs.reading import sources
from tsgs.reading.options import Options
from tsgs.reading.sheet import read_table

PLAIN = "a,b\n1.5,-2000.25\n3,\n4.75,6\n"
VALUES = [[1.5, -2000.25], [3, np.nan], [4.75, 6]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "data.csv"

    def run(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, Options(**options))

    return run


@settings(max_examples=150)
@given(
    values=arrays(
        float, st.tuples(st.integers(3, 8), st.integers(2, 5)), elements=st.floats(-1e7, 1e7)
    ),
    style=st.sampled_from(
        [
            (",", ".", ""),
            (",", ".", ","),
            (";", ",", "."),
            (";", ",", " "),
            ("\t", ",", ""),
            ("|", ".", "'"),
        ]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    missing=st.sampled_from(["", "NA", "n/a", "#N/A", "NaN", "-", "NULL"]),
    title=st.sampled_from([[], [["Survey of 2024"], []], [["Site:", "12"]]]),
    labelled=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_table(
    read, values, style, encoding, newline, quoting, missing, title, labelled
):
    delimiter, decimal, thousands = style
    marks = str.maketrans({".": decimal, ",": thousands})
    cells = [[f"{value:,.2f}".translate(marks) for value in row] for row in values]
    expected = np.array([[float(f"{value:.2f}") for value in row] for row in values])
    cells[1][0], expected[1, 0] = missing, np.nan
    names = [f"größe {j}" for j in range(values.shape[1])]
    rows = [[*[f"r{i}" if i else ""] * labelled, *row] for i, row in enumerate([names, *cells])]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=newline).writerows(
        title + rows
    )
    sheet = read(text.getvalue().encode(encoding))
    assert list(sheet.values) == names
    assert_array_equal(sheet.values, expected)


@settings(max_examples=300)
@given(st.one_of(st.binary(max_size=60), st.text('ab10.,;"\n\t -e#', max_size=60)))
def test_any_bytes_give_a_table_or_a_file_error(read, content):
    try:
        sheet = read(content)
    except FileError:
        return
    assert len(sheet.values) == len(sheet.labels) > 0


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\na;b\n1,5;-2.000,25\n3;\n4,75;6\n",
        '"a","b"\n"x",1.5,-2000.25\n"y",3,NA\n"z",4.75,6\n',  # R's write.table
        ",a,b\n0,1.5,-2000.25\n1,3,\n2,4.75,6\n",  # pandas
        "Year,2024,\n,a,b\nx,1.5,-2000.25\ny,3,\nz,4.75,6\n",
        "a,b,date\nmg,-,\n1.5,-2000.25,45000\n3,,45001\n4.75,6,45001\n",
        "Soil survey,Site A,March\nname,a,b\nx,1.5,-2000.25\ny,3,\nz,4.75,6\n",
        "Sample:,a,b\nx,1.5,-2000.25\nNA,3,\nz,4.75,6\n"
        "Mean,3.1,-997\nSD,1.63,1419\nTotal (all),9.25,-1994.25\n",
        ",,a,b\n0.5,1,1.5,-2000.25\n0.5,2,3,\n1.5,1,4.75,6\n",  # a MultiIndex
        ",n,a,b\n,x,1.5,-2000.25\n,y,3,\n,z,4.75,6\n,Total,9,1\n,See the notes,,\n",
        "c;d;e;f;g;a;b\nx;u;u;u;u;1,5;-2000,25\ny;u;u;u;u;3,0;\nz;u;u;u;u;4,75;6,0\n",
        "id,a,b\n17,1.5,-2000.25\n4,3,\n9,4.75,6\n",
        "a    b\n1.5  -2000.25\n3    NA\n4.75 6\n",
        "a,b,\n1.5,-2000.25,\n3,,\n4.75,6,\n",
        "Title,,\n,,\n,a,b\n,1.5,-2000.25\n,,\n,3,\n,4.75,6\n",
        "a,b\nkg,m\n 1.5 ,\u22122000.25\n# checked\n3,?\na,b\n4.75,6\n\nSource: a survey\n",
        'n,a,b\nx,$1.50,"(2,000.25)"\ny,$3.00,\nz,$4.75,6\nTotal,$9.25,1\n',
    ],
)
def test_layouts(read, text):
    sheet = read(text)
    assert list(sheet.values) == ["a", "b"]
    assert_array_equal(sheet.values, VALUES)


@pytest.mark.parametrize("header", ["", "0,1\n"])
def test_no_header_or_a_numbered_one(read, header):
    assert_array_equal(read(header + PLAIN.partition("\n")[2]).values, VALUES)


def test_workbooks_and_parquet(read):
    frame = pd.DataFrame(VALUES, pd.Index(list("xyz"), name="site"), ["a", "b"])
    frame["when"] = pd.to_datetime(["2024-01-02"] * 3)
    book = io.BytesIO()
    with pd.ExcelWriter(book) as writer:
        pd.DataFrame(["Read me"]).to_excel(writer, sheet_name="notes", index=False, header=False)
        frame.to_excel(writer, sheet_name="data", startrow=2, startcol=1)
    for content in (
        book.getvalue(),
        frame.to_parquet(),
        frame.astype({"b": "Float32"}).to_parquet(),
    ):
        sheet = read(content)
        assert_array_equal(sheet.values, VALUES)
        assert (list(sheet.labels), list(sheet.left_out)) == (["x", "y", "z"], ["when"])
    with pd.ExcelWriter(book, mode="a") as writer:
        frame.to_excel(writer, sheet_name="more")
    with pytest.raises(FileError, match="--sheet"):
        read(book.getvalue())
    assert_array_equal(read(book.getvalue(), sheet="more").values, VALUES)


@pytest.mark.parametrize(
    ("content", "message", "options", "first_row"),
    [
        ("a;b\n1.234;5\n2.500;7\n", "'1.234'.*--decimal", {"decimal": ","}, [1234, 5]),
        ('a,b\n"1,234",5\n"2,500",7\n', "'1,234'.*--decimal", {"decimal": "."}, [1234, 5]),
        (
            "a,b\n<0.5,1\n2,3\n4,7\n",
            "Line 2, column 'a' holds '<0.5'.*--na",
            {"na": ["<0.5"]},
            [np.nan, 1],
        ),
        ("a,b\n<0.5,1\n<0.5,3\n4,7\n", "1 more cell.*--drop", {"drop": ["a"]}, [1]),
        ("a,b\n1.5,5\n1O.5,3\n4,7\n", "Line 3, column 'a' holds '1O.5'", {"columns": ["b"]}, [5]),
        ("a,b\n1.5,inf\n2,3\n", "Line 2, column 'b'.*infinite", {"na": ["inf"]}, [1.5, np.nan]),
        ("2019,2020\n1.5,2\n3,4.5\n", "--header 1 or --header none", {"header": 1}, [1.5, 2]),
        (
            "あ,b\n1.5,2\n　x,\n".encode("shift_jis")[:-5] + b"\x81\x40",
            "--encoding",
            {"encoding": "shift_jis"},
            [1.5, 2],
        ),
        ("a:b\n1.5:2\n3:4\n", "--delimiter", {"delimiter": ":"}, [1.5, 2]),
    ],
)
def test_a_message_names_the_flag_that_settles_it(read, content, message, options, first_row):
    with pytest.raises(FileError, match=message):
        read(content)
    assert_array_equal(read(content, **options).values.iloc[0], first_row)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no numbers"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "Line 3 has 2 cells"),
        (PLAIN + "7,8,9\n", "Line 5 has 3 cells"),
        (PLAIN + '"7,8\n9,10\n', "Line 5 has a quote"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "decimal commas"),
        ("s,a,b,c\nblank,ND,ND,3.1\nx,1,2,3\ny,4,5,6\n", "Line 2, column 'a' holds 'ND'"),
        ("a,b\n5%,1\n0.07,4\n", "mixes the units"),
        (b"PK\x03\x04 cut", "damaged"),
        (b"\xd0\xcf\x11\xe0", "cannot be read as xls"),
        (",".join(["1"] * 11_000), "limit is 10,000"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content)


def test_a_first_row_without_values_is_kept(read):
    for text in ("a,b\nNA,NA\n1.5,2\n", "NA,NA\n2.5,2\n", "id,a,b\nx,NA,NA\ny,1.5,2\n"):
        assert read(text).values.isna().sum(axis=1).tolist() == [2, 0]


SITES = "site,a,b,c\n" + "".join(f"s{i},{i}.25,{7 - 3 * i},{i * i}\n" for i in range(8))


@pytest.mark.parametrize("last", [",30,-28,140", "Yhteensä,30,-28,", ",30,-28,17.5", "Max,7,7,49"])
def test_a_last_row_of_totals_is_skipped_unless_it_is_wanted(read, last):
    sheet = read(SITES + last)
    assert list(sheet.labels) == [f"s{i}" for i in range(8)]
    assert any(re.match("Skipped.* line 10", note) for note in sheet.notes)
    assert len(read(SITES + last, keep_totals=True).values) == 9


def test_a_word_under_numbered_rows_is_a_fault_unless_it_labels_totals(read):
    numbered = SITES.replace("\ns", "\n")
    sheet = read(numbered + "Yhteensä,30,-28,140")
    assert (sheet.id_column, sheet.values.shape) == ("site", (8, 3))
    with pytest.raises(FileError, match="Line 10, column 'site' holds 'Muu'"):
        read(numbered + "Muu,3,-2,14")
    with pytest.raises(FileError, match="Line 4, column 'b' holds 'one'"):
        read(numbered.replace(",1,", ",one,") + "Yhteensä,30,-28,140")
    with pytest.raises(FileError, match=r"Line 4, column 'b' holds 'one'.*\(1 more"):
        read(numbered.replace(",1,", ",one,") + "8,3,two,14")


@pytest.mark.parametrize("last", [["x,30,-27,141"], ["x,30,,"], ["x,1e37,1e37,1", "y,1e37,1e37,2"]])
def test_a_last_row_that_only_resembles_totals_is_data(read, last):
    assert len(read(SITES + "\n".join(last)).values) == 8 + len(last)


@pytest.mark.parametrize("label", ["Total", "Max", "Mean"])
def test_a_last_row_that_is_only_called_a_total_is_data(read, label):
    sheet = read(f"{SITES}{label},3.5,-2,14")
    assert sheet.labels[-1] == label
    assert "Kept line 10: its numbers do not sum up the rest." in sheet.notes


@pytest.mark.parametrize("full_rows", [0, 2, 7])
def test_rows_may_leave_out_their_empty_last_cells(read, full_rows):
    rows = [f"s{i},{i}.5,{9 - i}" + ",1.5" * (i < full_rows) for i in range(8)]
    sheet = read("\n".join(["site,a,b,c", *rows]))
    assert sheet.values.count().to_dict() == {"a": 8, "b": 8, "c": full_rows}
    assert any(note.startswith("The last cells are absent") for note in sheet.notes)


def test_a_parquet_file_is_verified_and_measured_before_it_is_read(read, monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), columns=list("abc"))
    content = bytearray(frame.to_parquet(compression=None, write_page_checksum=True))
    content[content.index(frame["a"][5].tobytes()) + 6] ^= 16
    with pytest.raises(FileError, match="checksum"):
        read(bytes(content))
    monkeypatch.setattr("tsgs.reading.sources.MAX_BYTES", 100_000)
    with pytest.raises(FileError, match="50,000 rows of 1 columns, which unpack to over"):
        read(pd.DataFrame({"a": np.zeros(50_000)}).to_parquet())


def test_categories_under_a_name_that_is_a_number_are_not_fitted(read):
    frame = pd.DataFrame({0: [1.5, 2, 4], 1: pd.Categorical([3, 1, 3]), 2: [2.5, 1, 7]})
    assert list(read(frame.to_parquet()).left_out) == ["1"]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_an_r_frame_with_axis_labels_is_read(tmp_path):
    subprocess.run(["Rscript", "-e", 'saveRDS(Theoph, "t.rds")'], cwd=tmp_path, check=True)
    assert list(read_table(tmp_path / "t.rds").values) == ["Wt", "Dose", "Time", "conc"]


def test_a_workbook_with_true_numbers_beside_numbers_as_text(read):
    book = io.BytesIO()
    cells = {"true": [1.234, 2.567], "commas": ["1,5", "2,5"], "grouped": ["1.234", "2.567"]}
    pd.DataFrame(cells).to_excel(book, index=False)
    assert_array_equal(read(book.getvalue()).values.iloc[0], [1.234, 1.5, 1234])


@pytest.mark.parametrize("years", ["2019,2020,2021", "2010,2005,1990", "400.5,401.2,402.8"])
def test_a_header_of_years_is_read_after_a_name_and_is_never_taken_for_data(read, years):
    rows = [f"{2 * i},{3 * i},{50 - i}\n" for i in range(12)]
    labelled = "".join(f"c{i},{row}" for i, row in enumerate(rows))
    assert list(read(f"country,{years}\n{labelled}").values) == years.split(",")
    with pytest.raises(FileError, match="--header 1"):
        read(f"{years}\n{''.join(rows)}")


def test_a_parquet_index_is_never_fitted_and_nitric_oxide_is(read):
    frame = pd.DataFrame({"CO": [1.5, 2, 3], "NO": [7, 9, 4]}, index=[0.5, 1.5, 0.5])
    assert list(read(frame.to_parquet()).values) == ["CO", "NO"]
    assert list(read(frame.to_csv(index=False)).values) == ["CO", "NO"]


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 10)
    with pytest.raises(FileError, match="the limit is"):
        read(PLAIN)


def test_labels_lines_codes_and_repeated_names(read):
    sheet = read("x,Name,x,kind\n1.5,ann,-999.0,u\n\n2,bob,4,u\n", na=["-999"])
    assert (list(sheet.labels), list(sheet.lines)) == (["ann", "bob"], [2, 4])
    assert list(sheet.values) == ["x", "x.3"]
    assert_array_equal(sheet.values["x.3"], [np.nan, 4])
    assert sheet.left_out == {"kind": "text, such as 'u'"}
