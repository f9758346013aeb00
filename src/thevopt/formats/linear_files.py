"""Telling an MPS file from an LP file, and reading one with its annotation."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from thevopt.errors import InputError, InputWarning
from thevopt.formats.dec import Annotation, read_dec
from thevopt.formats.linear import LinearModel, refuse_integers
from thevopt.formats.text import PathLike, plain_name, read_chunks

_MPS_START = re.compile(r"(?:[ \t]*(?:\*.*)?\n)*[ \t]*(?:NAME|ROWS|OBJSENSE?|OBJNAME)\b", re.I)


def read_linear_files(
    paths: Sequence[Path], dec: PathLike | None, relax_integers: bool, maximize: bool
) -> tuple[LinearModel, Annotation | None]:
    """Read one model and at most one `.dec` file, which may be among `paths`."""
    models = [path for path in paths if _suffix(path) != ".dec"]
    annotations = [path for path in paths if path not in models] + ([Path(dec)] if dec else [])
    if not models:
        raise InputError("annotates a model; name its MPS or LP file too", paths[0])
    for extra, kind in ((models[1:], "model"), (annotations[1:], ".dec file")):
        if extra:
            raise InputError(f"is a second {kind}; give one at a time", extra[0])
    model = _read_model(models[0])
    if not relax_integers:
        refuse_integers(model, models[0])
    if maximize and model.maximize is False:
        cause = "the file asks to minimise, and --maximize overrides that"
        warnings.warn(InputWarning(cause, models[0]), stacklevel=2)
    model = replace(model, name=model.name or plain_name(models[0]).stem)
    if not annotations:
        return model, None
    return model, read_dec(annotations[0], model.constraint_names, model.variable_names)


def _suffix(path: Path) -> str:
    return plain_name(path).suffix.lower()


def _read_model(path: Path) -> LinearModel:
    if _is_lp(path):
        from thevopt.formats.lp import read_lp

        return read_lp(path)
    from thevopt.formats.mps import read_mps

    return read_mps(path)


def _is_lp(path: Path) -> bool:
    """Go by the name, and else by the content. A pipe can be read only once, and is MPS."""
    if _suffix(path) in (".lp", ".mps", ".qps") or not path.is_file():
        return _suffix(path) == ".lp"
    return not _MPS_START.match(next(read_chunks(path), ""))
