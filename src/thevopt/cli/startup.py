"""Making the command's process start and allocate quickly. A library must do none of this."""

from __future__ import annotations

import importlib
import os
import sys
from types import ModuleType

#: NumPy 1 imports these at once, which is a third of its time. NumPy 2 does so on first use.
_UNUSED_NUMPY = ("fft", "ma", "polynomial", "random")
#: glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, and the bytes for each.
_MALLOC_SETTINGS = {-1: 64 << 20, -3: 32 << 20}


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


def keep_freed_memory() -> None:
    """Have malloc reuse the pages of temporary arrays, unless the user has tuned it.

    It would hand them back to the system, and take a page fault for each in the next iteration.
    """
    if sys.platform != "linux" or any(n.startswith(("MALLOC_", "GLIBC_T")) for n in os.environ):
        return
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for setting, size in _MALLOC_SETTINGS.items():
            mallopt(setting, size)
