"""Getting the chemical data of Smith and others (1984), which are not ours to ship."""

import hashlib
import io
from pathlib import Path

import pandas as pd

from tsgs.core.errors import FileError
from tsgs.core.files import cache_root, write_bytes

URL = (
    "https://raw.githubusercontent.com/cran/GSE/"
    "c99dadc01a651c8a20d8a865f8950103e9f6c809/data/geochem.rda"
)
SHA256 = "04edc35fc17f9c59e256e002b2c4e44f06175c861b4045cab30141bf62173443"
TIMEOUT = 30.0  # seconds without an answer
SHAPE = (53, 20)
HOW_TO_GET = (
    "Table 3 needs the chemical data, which come with the R package GSE (GPL). Add --download to "
    "fetch them once, or --chemical FILE if you have geochem.rda or a CSV of it."
)


def chemical_data(file: Path | None, download: bool) -> pd.DataFrame | None:
    """Return the data from a file, the cache or, only if asked, the network; else None."""
    cached = cache_root() / "geochem.rda"
    if file is None and download:
        _download(cached)
    if file is None and not _is_intact(cached):
        return None
    from tsgs.reading.sheet import read_table  # other studies need not wait for its import

    data = read_table(file or cached).values
    if data.shape != SHAPE:
        raise FileError(
            f"{file} has {data.shape[0]} rows and {data.shape[1]} numeric columns, but the "
            f"chemical data have {SHAPE[0]} and {SHAPE[1]}. For other tables use `tsgs fit`."
        )
    return data


def _is_intact(path: Path) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == SHA256


def _download(target: Path) -> None:
    if _is_intact(target):
        return
    import pooch  # slow to import

    try:
        pooch.HTTPDownloader(timeout=TIMEOUT)(URL, content := io.BytesIO(), None)
    except (OSError, ValueError) as error:  # a wrong proxy setting is a ValueError
        raise FileError(
            f"Cannot download {URL} ({type(error).__name__}). Check the network and any proxy "
            "setting, or get the file another way and pass --chemical FILE."
        ) from None
    if hashlib.sha256(content.getvalue()).hexdigest() != SHA256:
        raise FileError(
            f"The file from {URL} does not have the expected SHA-256 hash, so it was not kept."
        )
    write_bytes(target, content.getvalue())
