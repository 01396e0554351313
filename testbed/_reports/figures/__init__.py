"""Figures, drawn with matplotlib. Importing any module here loads it."""

import os
import sys
from contextlib import suppress


def _load_matplotlib() -> None:
    """Whatever MPLBACKEND says: a notebook exports a backend that this Python may not have.

    Figures here need no backend. One that is valid is kept for the user's own.
    """
    if "matplotlib" in sys.modules or "MPLBACKEND" not in os.environ:
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError, RuntimeError):
        matplotlib.rcParams["backend"] = backend


_load_matplotlib()
