"""Picture files, of the kind that their name asks for."""

from __future__ import annotations

import importlib.util
import io
from typing import Any

from thevopt.errors import InputError
from thevopt.formats.text import PathLike, atomic_writer, plain_name

_DOTS_PER_INCH = 150


def picture_kind(path: PathLike, *, plain_svg: bool = False) -> str:
    """Return "svg", "png" or "pdf" if it can be made. With `plain_svg`, SVG needs no matplotlib."""
    kind = plain_name(path).suffix.lower()[1:]
    if kind not in ("svg", "png", "pdf"):
        raise InputError("a picture's name ends in .svg, .png or .pdf", path)
    if not (plain_svg and kind == "svg") and importlib.util.find_spec("matplotlib") is None:
        advice = "; an .svg picture does not" if plain_svg else ": pip install matplotlib"
        raise InputError(f"needs matplotlib{advice}", path)
    return kind


def save_figure(figure: Any, path: PathLike) -> None:
    """Write a figure of matplotlib. Not collective."""
    figure.savefig(picture := io.BytesIO(), format=picture_kind(path), dpi=_DOTS_PER_INCH)
    with atomic_writer(path, binary=True) as stream:
        stream.write(picture.getvalue())
