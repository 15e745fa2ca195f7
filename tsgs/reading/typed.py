"""Reading the formats that declare their types: JSON records, Parquet, Stata, SPSS and SAS."""

import json
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyreadstat

from tsgs.core.errors import FileError
from tsgs.core.files import read_text
from tsgs.core.validation import listed
from tsgs.reading.numbers import fewest_decimals

STATISTICAL_READERS: dict[str, Any] = {
    "Stata": pyreadstat.read_dta,
    "SPSS": pyreadstat.read_sav,
    "SPSS portable": pyreadstat.read_por,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}
_XPORT_MEMBER = re.compile(
    rb"(?s)HEADER RECORD\*{7}DSC(?:RPTR|PTV8) HEADER RECORD!{7}.{32}SAS {5}(.{8})"
)

# For each program's display formats, the date that 0 stands for and the length of 1. A time of day
# has no such date, and a format without a length names its values in some other way.
_DAY, _SECOND, _1960 = np.timedelta64(1, "D"), np.timedelta64(1000, "ms"), np.datetime64("1960-01")
_TIME_FORMATS: dict[str, dict[str, tuple[Any, Any]]] = {
    "Stata": {
        "%-?tc.*": (_1960, np.timedelta64(1, "ms")),
        "%-?t?d.*": (_1960, _DAY),
        "%-?tm.*": (_1960, np.timedelta64(1, "M")),
        "%-?tq.*": (_1960, np.timedelta64(3, "M")),
        "%-?th.*": (_1960, np.timedelta64(6, "M")),
        "%-?t[wybg].*": (None, None),
    },
    "SPSS": {
        "[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": (np.datetime64("1582-10-14"), _SECOND),
        "[DM]?TIME": (None, _SECOND),
        "WKDAY|MONTH": (None, None),
    },
    "SAS": {
        r"DATETIME|M?DATEAMPM|MDYAMPM|DT\w+|NLDATM\w*|EURDFDT|(B|E|IS)8601(D[NTXZ]|LX)": (
            _1960,
            _SECOND,
        ),
        r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM\w+|(B|E|IS)8601(T[MXZ]|LZ)": (None, _SECOND),
        r"DATE|DAY|(DOW|MON)NAME|MONTH|MONYY|YEAR|QTRR?|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)\w?"
        r"|YYMON|JUL(DAY|IAN)|PDJUL[GI]|WEEK(DAT[EX]|DAY|[UVW])|YYWEEK[UVW]|WORDDAT[EX]|NLDATE\w*"
        r"|EURDF\w+|(B|E|IS)8601DA|H(EB)?DATE|MINGUO|NENGO": (_1960, _DAY),
    },
}


def read_json_records(path: Path, encoding: str | None) -> pd.DataFrame:
    """Return a column for each key; a nested key is named like `size.width`.

    The records are a list, or follow one another. An object that holds one list of records, as
    web services return it, stands for that list. Numbers keep their digits, as decimals.
    """
    text = (path.read_text(encoding) if encoding else read_text(path)).rstrip()
    decoder = json.JSONDecoder(parse_float=Decimal, parse_int=Decimal, parse_constant=str)
    values, end, visible = [], 0, re.compile(r"\S")
    while start := visible.search(text, end):
        value, end = decoder.raw_decode(text, start.start())
        values.append(value)
    records = values[0] if len(values) == 1 else values
    if isinstance(records, dict):
        lists = [value for value in records.values() if _is_records(value)]
        records = lists[0] if len(lists) == 1 else [records]
    frame = pd.json_normalize(records) if _is_records(records) else None
    if frame is None or (len(frame) == 1 and _holds_columns(records[0])):
        raise FileError(
            f'{path} is JSON, but not a list of records such as [{{"a": 1, "b": 2}}, ...]. '
            'In pandas, write it with to_json(orient="records").'
        )
    return frame.map(_as_written, na_action="ignore")


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _holds_columns(record: dict[str, Any]) -> bool:
    return all(isinstance(value, list | dict) for value in record.values())


def _as_written(value: Any) -> str | Decimal:
    is_plain = isinstance(value, str | Decimal)
    return value if is_plain else json.dumps(value, ensure_ascii=False, default=str)


def read_parquet(path: Path, limit: int) -> pd.DataFrame:
    """Read a file, unless its metadata show that its cells would take over `limit` bytes."""
    metadata = pq.read_metadata(path)
    stored = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
    if max(stored, 8 * metadata.num_rows * metadata.num_columns) > limit:
        raise FileError(
            f"{path} has {metadata.num_rows:,} rows of {metadata.num_columns:,} columns, which "
            f"unpack to over {limit >> 30} GiB, the limit."
        )
    frame = pd.read_parquet(path, page_checksum_verification=True)
    # Only the metadata remember the categories of numbers, and they spell every name as text.
    declared = (pq.read_schema(path).pandas_metadata or {}).get("columns", [])
    names = [str(column["name"]) for column in declared if column["pandas_type"] == "categorical"]
    return frame.astype({name: "category" for name in frame if str(name) in names})


def read_statistical_file(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    """Return the table, with NaN for the missing values that the file declares."""
    if kind == "SAS transport":
        members = [
            repr(name.decode("latin-1").strip())
            for name in _XPORT_MEMBER.findall(path.read_bytes())
        ]
        if len(members) > 1:
            raise FileError(f"{path} holds the {listed('data set', members)}; it must hold one.")
    options = {"encoding": encoding} if encoding else {}
    read = STATISTICAL_READERS[kind]
    frame, metadata = read(str(path), disable_datetime_conversion=True, **options)
    frame = frame.infer_objects()  # Integer columns with missing cells arrive as objects.
    program, *_ = kind.split()
    for name, column in frame.items():
        if column.dtype.kind == "f":
            if metadata.readstat_variable_types[name] == "float":
                column = column.astype(np.float32)
            elif program == "SAS" and 0 < (size := metadata.variable_storage_width[name]) < 8:
                # SAS cuts a short number's last bytes off.
                column = column.round(fewest_decimals(column.dropna(), 2.0 ** (12 - 8 * size)))
        labels = metadata.variable_value_labels.get(name, {})
        frame[name] = as_declared(column, labels, {program: metadata.original_variable_types[name]})
    return frame


def as_declared(column: pd.Series, labels: dict[Any, str], formats: dict[str, Any]) -> pd.Series:
    """Return categories if every value has a label, and dates if a program's format says so."""
    if labels and column.dropna().isin(list(labels)).all():
        return column.map(labels).astype("category")
    for program, name in formats.items() if column.dtype.kind in "iuf" else []:
        for pattern, (origin, step) in _TIME_FORMATS[program].items():
            if not re.fullmatch(rf"({pattern})[0-9.]*", name or "", re.IGNORECASE):
                continue
            if step is None:
                return column.map("{:.10g}".format, na_action="ignore").astype("category")
            steps = column.to_numpy(np.float64) * step
            return pd.Series(steps if origin is None else origin + steps, column.index)
    return column
