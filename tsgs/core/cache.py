"""Where tsgs keeps things between runs."""

import os
from pathlib import Path

import platformdirs


def cache_root() -> Path:
    """Return the folder for all that tsgs keeps between runs."""
    return Path(os.environ.get("TSGS_CACHE_DIR") or platformdirs.user_cache_dir("tsgs"))
