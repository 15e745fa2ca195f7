"""Robust location and scatter under cellwise and casewise contamination."""

import lazy_loader

from tsgs.core import code_hash as _code_hash  # noqa: F401  it notes the state of our files

__version__ = "0.6.0"

# Names load on first use, so that `tsgs --help` is quick and an estimator never loads Hydra.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
