"""Writing files so that none is ever half written and no label turns into a formula."""

import contextlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.csv

_FORMULA = r"^(?='*[=+\-@\t\r])"  # what a spreadsheet would evaluate, even behind our own mark
_NUMBER = re.compile(r"-?\d+\.?\d*(e[+-]?\d+)?")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once it is safely on disk."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise OSError(f"Cannot write {path}: {reason}.") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: Path, content: Any) -> None:
    """Write indented JSON."""
    write_text(path, json.dumps(content, indent=1, default=repr) + "\n")


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Write a table without its index; text that looks like a formula gets a leading quote."""
    with replacing(path) as scratch:
        frame = _edit_text(frame, _FORMULA, "'")
        if frame.size >= 1_000_000:
            # Many times faster, but it quotes all text and refuses mixed or repeated columns.
            with contextlib.suppress(pyarrow.ArrowException, ValueError):
                table = pyarrow.Table.from_pandas(frame, preserve_index=False)
                pyarrow.csv.write_csv(table, scratch)
                return
        frame.to_csv(scratch, index=False, lineterminator="\n")


def read_csv(path: Path, text_columns: list[str]) -> pd.DataFrame:
    """Read what `write_csv` wrote."""
    frame = pd.read_csv(
        path,
        dtype=dict.fromkeys(text_columns, str),
        keep_default_na=False,
        na_values=[""],
    )
    return _edit_text(frame, "^'" + _FORMULA[1:], "")


def _edit_text(frame: pd.DataFrame, pattern: str, replacement: str) -> pd.DataFrame:
    edit = re.compile(pattern).sub

    def edited(value: Any) -> Any:
        is_text = isinstance(value, str) and not _NUMBER.fullmatch(value)
        return edit(replacement, value) if is_text else value

    frame = frame.rename(columns=edited)
    for j, kind in enumerate(frame.dtypes):
        if kind.kind not in "biufmM":
            frame.isetitem(j, frame.iloc[:, j].map(edited))
    return frame
