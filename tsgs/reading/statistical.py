"""Reading Stata, SPSS and SAS files. The missing values that a file declares become NaN."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyreadstat

_READERS: dict[str, Any] = {
    "Stata": pyreadstat.read_dta,
    "SPSS": pyreadstat.read_sav,
    "SPSS portable": pyreadstat.read_por,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}


def read_statistical_file(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    """Return the table. A column in which every value has a label becomes those categories."""
    options = {"encoding": encoding} if encoding else {}
    frame, metadata = _READERS[kind](str(path), dates_as_pandas_datetime=True, **options)
    frame = frame.infer_objects()  # Integer columns with missing cells arrive as objects.
    for name, labels in metadata.variable_value_labels.items():
        if frame[name].dropna().isin(list(labels)).all():
            frame[name] = frame[name].map(labels).astype("category")
    return frame
