"""Reading the table in an .rda or .rds file, with the types that R declares."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObjectType

from tsgs.core.errors import FileError
from tsgs.reading.typed import as_declared

_TIMES = {"Date": "D", "POSIXct": "s"}  # the unit of each, counted from 1970
_OTHER_TIMES = {"yearmon", "yearqtr", "hms", "ITime", "times"}
_FORMATS = {"format.stata": "Stata", "format.spss": "SPSS", "format.sas": "SAS"}  # from haven
_ATTRIBUTES = {"class", "names", "dim", "dimnames", "levels", "row.names"}
_ATTRIBUTES |= {"labels", "na_values", "na_range", *_FORMATS}


def read_r_table(path: Path) -> pd.DataFrame:
    """Return the file's one data frame or matrix. Other objects are not even converted."""
    with warnings.catch_warnings(action="ignore"):
        top = rdata.parser.parse_file(path).object
        tables = [saved for saved in _saved(top) if _is_table(saved)]
        if len(tables) != 1:
            raise FileError(f"{path} holds {len(tables)} tables; it must hold one.")
        return _frame(tables[0])


def _saved(top: Any) -> Iterator[Any]:
    """Yield the objects of a workspace, which is a linked list, or the one object of an .rds."""
    while top.info.type == RObjectType.LIST:
        first, top = top.value
        yield first
    yield top


def _plain(item: Any) -> Any:
    return rdata.conversion.SimpleConverter({}, default_encoding="utf-8").convert(item)


def _attributes(item: Any) -> dict[str, Any]:
    """Convert only the attributes that matter: others may hold pointers or code."""
    found: dict[str, Any] = {}
    link = item.attributes
    while link is not None and link.info.type == RObjectType.LIST:
        name, value = _plain(link.tag), link.value[0]
        is_axis_labels = name == "labels" and value.info.type == RObjectType.VEC  # of nlme
        if name in _ATTRIBUTES and not is_axis_labels:
            if name == "labels":  # of haven: the values, named by their labels
                names = _attributes(value).get("names", [])
                found[name] = dict(zip(np.ravel(_plain(value)), map(str, names), strict=False))
            elif name == "dimnames":
                found[name] = list(map(_plain, value.value))
            else:
                found[name] = _plain(value)
        link = link.value[1]
    return found


def _is_table(item: Any) -> bool:
    if item.info.type not in (RObjectType.VEC, RObjectType.REAL, RObjectType.INT):
        return False
    attributes = _attributes(item)
    return "data.frame" in list(attributes.get("class", [])) or len(attributes.get("dim", [])) == 2


def _frame(item: Any) -> pd.DataFrame:
    attributes = _attributes(item)
    if "dim" in attributes:
        rows, names = attributes.get("dimnames", [None, None])
        values = _numbers(item).reshape(attributes["dim"], order="F")
        numbered = [f"V{j + 1}" for j in range(values.shape[1])]
        return pd.DataFrame(values, rows, numbered if names is None else names)
    frame = pd.concat(map(_columns, attributes["names"], item.value), axis=1)
    rows = attributes["row.names"]
    return frame if np.ma.is_masked(rows) else frame.set_axis(rows)  # masked stands for 1..n


def _columns(name: str, item: Any) -> pd.DataFrame:
    """Return one entry of a data frame, which may itself be a table."""
    if _is_table(item):
        inner = _frame(item).reset_index(drop=True)
        names = [f"{name}.{part}" for part in inner] if inner.shape[1] > 1 else [name]
        return inner.set_axis(names, axis=1)
    attributes = _attributes(item)
    classes = list(attributes.get("class", []))
    if "factor" in classes:
        codes = np.nan_to_num(_numbers(item)).astype(int) - 1
        values = pd.Categorical.from_codes(codes, [str(level) for level in attributes["levels"]])
    elif units := [_TIMES[kind] for kind in classes if kind in _TIMES]:
        values = pd.to_datetime(_numbers(item), unit=units[0], errors="coerce")
    elif others := _OTHER_TIMES.intersection(classes):
        values = [f"{min(others)} {value:.10g}" for value in _numbers(item)]
    elif "integer64" in classes:  # bit64 keeps its integers in the bits of doubles
        whole = np.asarray(item.value, np.float64).view(np.int64)
        values = np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    elif item.info.type in (RObjectType.REAL, RObjectType.INT):
        values = _numbers(item)
    elif item.info.type == RObjectType.VEC:
        values = ["a list"] * len(item.value)
    else:
        values = _plain(item).tolist()
    column = pd.Series(values, name=name)
    column = column.mask(column.isin(attributes.get("na_values", [])))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    formats = {_FORMATS[key]: str(attributes[key][0]) for key in _FORMATS if key in attributes}
    return as_declared(column, attributes.get("labels", {}), formats).to_frame(name)


def _numbers(item: Any) -> Any:
    if np.ma.is_masked(item.value):
        return np.ma.filled(item.value.astype(np.float64), np.nan)
    return np.asarray(item.value)
