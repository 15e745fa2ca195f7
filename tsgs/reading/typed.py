"""Reading the formats that declare their types: JSON records, Parquet, Stata, SPSS and SAS."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd
import pyreadstat

from tsgs.core.errors import FileError
from tsgs.core.text_encoding import decode

_READERS: dict[str, Any] = {
    "Stata": pyreadstat.read_dta,
    "SPSS": pyreadstat.read_sav,
    "SPSS portable": pyreadstat.read_por,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}


def read_json_records(path: Path, encoding: str | None) -> pd.DataFrame:
    """Return a column for each key; a nested key is named like `size.width`.

    Numbers stay text, so that their spelling is kept. An object that holds one list of records,
    as web services return it, stands for that list.
    """
    content = path.read_bytes()
    text = content.decode(encoding) if encoding else decode(content)
    parse = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
    try:
        records = parse(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        records = [parse(line) for line in re.split("[\r\n]", text) if line.strip()]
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


def _as_written(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def read_statistical_file(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    """Return the table. A column in which every value has a label becomes those categories."""
    options = {"encoding": encoding} if encoding else {}
    frame, metadata = _READERS[kind](str(path), dates_as_pandas_datetime=True, **options)
    frame = frame.infer_objects()  # Integer columns with missing cells arrive as objects.
    for name, labels in metadata.variable_value_labels.items():
        if frame[name].dropna().isin(list(labels)).all():
            frame[name] = frame[name].map(labels).astype("category")
    return frame
