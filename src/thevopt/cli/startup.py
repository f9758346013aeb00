"""Making the command's process start quickly, in ways that a library must not use."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

#: NumPy 1 imports these at once, which is a third of its time. NumPy 2 does so on first use.
_UNUSED_NUMPY = ("fft", "ma", "polynomial", "random")


def import_numpy() -> None:
    """Import NumPy, with the subpackages that a solve does not need left for their first use."""
    if "numpy" in sys.modules:
        return
    blanks = {f"numpy.{name}": ModuleType(f"numpy.{name}") for name in _UNUSED_NUMPY}
    sys.modules.update(blanks)
    try:
        import numpy
    finally:
        for name in blanks:
            del sys.modules[name]
    names = vars(numpy)
    for name in _UNUSED_NUMPY:
        names.pop(name, None)
    others = names["__getattr__"]

    def attribute(name: str) -> object:
        return importlib.import_module(f"numpy.{name}") if name in _UNUSED_NUMPY else others(name)

    names["__getattr__"] = attribute
