"""Figures from a study or a fit. They follow your matplotlib style and change no global state."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
