"""An equivalent on disk: a NumPy archive of plain arrays, with a version."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from thevopt.errors import InputError
from thevopt.formats.archive import read_archive
from thevopt.formats.text import PathLike, atomic_writer, plain_name

VERSION = 1
_VERSION_KEY = "thevopt_equivalent"
#: Each array's kind and dimensions: p ports, r restrictions, n interior values, t terminals.
_REQUIRED = {
    "ports": ("U", "p"),
    "additive": ("b", "p"),
    "places": ("i", "p"),
    "weight": ("f", ""),
    "matrix": ("f", "pp"),
    "linear": ("f", "p"),
    "at_zero": ("f", ""),
    "rows": ("f", "rp"),
    "sides": ("f", "r"),
}
_INTERIOR = {"response": ("f", "nq")}
_TERMINALS = {
    "terminal_plus": ("U", "t"),
    "terminal_minus": ("U", "t"),
    "terminal_resistance": ("f", "tt"),
    "terminal_voltage": ("f", "t"),
}


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    if plain_name(path) != Path(path):
        raise InputError("a saved equivalent is not compressed; end its name in .npz", path)
    with atomic_writer(path, binary=True) as stream:
        np.savez(stream, **{_VERSION_KEY: VERSION, **arrays})


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """Return the arrays of a file, once their kinds and shapes have been checked."""
    arrays = _members(path)
    version = arrays.get(_VERSION_KEY)
    if version is None or version.shape != () or version.dtype.kind != "i":
        raise InputError("is not an equivalent that thevopt saved", path)
    if version != VERSION:
        cause = f"has format version {version}, and this thevopt reads version {VERSION}"
        raise InputError(cause, path)
    expected = dict(_REQUIRED)
    for group in (_INTERIOR, _TERMINALS):
        expected |= group if group.keys() & arrays.keys() else {}
    sizes = {"q": np.size(arrays.get("ports", ())) + 1}
    for name, (kind, axes) in expected.items():
        array = arrays.get(name)
        if (
            array is None
            or (array.dtype.kind, array.ndim) != (kind, len(axes))
            or any(sizes.setdefault(a, n) != n for a, n in zip(axes, array.shape, strict=True))
            or (kind == "f" and not np.isfinite(array).all())
        ):
            raise InputError(f"is damaged: its array '{name}' is missing or malformed", path)
        if kind == "f":
            arrays[name] = array.astype(np.float64, copy=False)
    if len(np.unique(arrays["ports"])) < len(arrays["ports"]):
        raise InputError("is damaged: two ports have the same name", path)
    return arrays


def _members(path: PathLike) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as stream:
            return read_archive(stream)
    except OSError as error:
        raise InputError(
            f"cannot be read: {(error.strerror or str(error)).lower()}", path
        ) from None
    except ValueError as error:
        cause = f"is damaged, or is not an equivalent that thevopt saved ({error})"
        raise InputError(cause, path) from None
