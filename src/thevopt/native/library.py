"""Loading the compiled kernel for this processor, and passing records to it."""

from __future__ import annotations

import ctypes
import functools
import os
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import numpy as np

from thevopt.errors import InputError

#: The builds of the kernel, widest first, and the blocks that each takes at a time.
LANES = {"avx512": 8, "avx2": 4, "baseline": 2}
_ARRAY_TYPES = {"double *": np.float64, "i64 *": np.int64, "i32 *": np.int32}
_SCALAR_TYPES = {"i64": ctypes.c_int64, "double": ctypes.c_double}


class Library:
    """A shared library whose functions take arrays, records and numbers, and return integers."""

    def __init__(self, path: Path) -> None:
        self._handle = ctypes.CDLL(str(path))
        self._structures: dict[str, tuple[Any, dict[str, str]]] = {}

    def call(self, name: str, *arguments: Any) -> int:
        function = getattr(self._handle, name)
        function.restype = ctypes.c_int64
        return function(*map(_argument, arguments))

    def structure(self, name: str) -> tuple[Any, dict[str, str]]:
        """Return a record's ctypes class and its fields' C types, as the library declares them."""
        if name not in self._structures:
            describe = getattr(self._handle, f"fields_of_{name}")
            describe.restype = ctypes.c_char_p
            pairs = [field.split(":") for field in describe().decode().split(";")[:-1]]
            types = {field: kind for kind, field in pairs}
            fields = [(f, _SCALAR_TYPES.get(kind, ctypes.c_void_p)) for f, kind in types.items()]
            self._structures[name] = type(name, (ctypes.Structure,), {"_fields_": fields}), types
        return self._structures[name]


class Record:
    """A C record that keeps its arrays alive. Fields not given are zero.

    Integer arrays are converted. Arrays of doubles are shared with the kernel, never copied.
    """

    def __init__(self, library: Library, name: str, **fields: Any) -> None:
        structure, self._types = library.structure(name)
        self._data = structure()
        self._arrays: dict[str, np.ndarray] = {}
        self.pointer = ctypes.byref(self._data)
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        for name, value in fields.items():
            kind = _ARRAY_TYPES.get(self._types[name])
            if kind is not None and value is not None:
                if kind is not np.float64:
                    value = np.ascontiguousarray(value, kind)
                elif value.dtype != kind or not value.flags.c_contiguous:
                    raise TypeError(f"{name} must be a contiguous array of doubles")
                self._arrays[name], value = value, value.ctypes.data
            setattr(self._data, name, value)


def _argument(value: Any) -> Any:
    if isinstance(value, Record):
        return value.pointer
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("the kernel needs contiguous arrays")
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, float):
        return ctypes.c_double(value)
    return ctypes.c_int64(int(value)) if isinstance(value, int | np.integer) else value


def _path(name: str) -> Path | None:
    paths = (Path(__file__).with_name(f"_{name}{suffix}") for suffix in EXTENSION_SUFFIXES)
    return next((path for path in paths if path.exists()), None)


@functools.cache
def load(name: str) -> Library:
    path = _path(name)
    if path is None:
        raise ImportError("thevopt's C kernel is not built; install the package with pip")
    return Library(path)


def available_units() -> list[str]:
    """Return the builds that this processor can run, widest first."""
    widest = load("baseline").call("supported_lanes")
    return [unit for unit, lanes in LANES.items() if lanes <= widest and _path(unit)]


@functools.cache
def vector_unit() -> str:
    """Return the build in use: the widest, unless THEVOPT_VECTOR_UNIT names another."""
    units = available_units()
    wanted = os.environ.get("THEVOPT_VECTOR_UNIT") or units[0]
    if wanted not in units:
        raise InputError(f"THEVOPT_VECTOR_UNIT is '{wanted}'; this machine has {', '.join(units)}")
    return wanted


def kernel() -> Library:
    return load(vector_unit())
