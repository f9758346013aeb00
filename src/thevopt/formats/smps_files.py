"""Telling the three files of an SMPS problem apart, and finding those that were not named."""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from thevopt.errors import InputError
from thevopt.formats.text import PathLike, file_spellings, plain_name, read_lines

_SUFFIXES = {
    "core": (".cor", ".core", ".mps", ".qps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
_OPENINGS = {
    "core": ("ROWS", "OBJSENSE", "OBJNAME"),
    "time": ("TIME", "PERIODS"),
    "stoch": ("STOCH", "INDEP", "BLOCKS", "SCENARIOS"),
}


class SmpsFiles(NamedTuple):
    core: Path
    time: Path
    stoch: Path


def find_smps_files(paths: Sequence[PathLike]) -> SmpsFiles:
    """Sort the files of one problem, given in any order, and look for the missing ones.

    A path may also be the files' common stem, their folder, or a `.smps` file that lists them.
    """
    given = [each for path in paths for each in _listed(Path(path))]
    if not given:
        raise InputError("give the core, time and stoch files of an SMPS problem")
    found: dict[str, Path] = {}
    for path in given:
        if len(given) == 1 and (path.is_dir() or not (path.exists() or _kind_by_name(path))):
            break
        kind = _kind_by_content(path) or _kind_by_name(path)
        if kind is None:
            raise InputError("is not the core, time or stoch file of an SMPS problem", path)
        if kind in found:
            raise InputError(f"is a second {kind} file, after {found[kind]}", path)
        found[kind] = path
    # The stoch file has the longest name, as in fxm.cor, fxm-2.tim and fxm-2-6.sto.
    guides = [found[kind] for kind in reversed(_SUFFIXES) if kind in found] or given
    return SmpsFiles(*(found.get(kind) or _sibling(kind, guides) for kind in _SUFFIXES))


def _listed(path: Path) -> list[Path]:
    if plain_name(path).suffix.lower() != ".smps" or path.is_dir():
        return [path]
    names = [line.strip() for line in read_lines(path) if line.strip() and line[0] not in "*#"]
    if len(names) != len(_SUFFIXES):
        raise InputError("expected the names of a core, a time and a stoch file, one a line", path)
    choices = ([path.parent / each for each in file_spellings(name)] for name in names)
    return [next(filter(os.path.exists, paths), paths[0]) for paths in choices]


def _kind_by_name(path: Path) -> str | None:
    suffix = plain_name(path).suffix.lower()
    return next((kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes), None)


def _kind_by_content(path: Path) -> str | None:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError("every rank reads the SMPS files, so they cannot be pipes", path)
    words = (line.split()[0].upper() for line in read_lines(path) if line.strip())
    for word in itertools.islice((word for word in words if word[0] != "*"), 2):
        for kind, openings in _OPENINGS.items():
            if word in openings:
                return kind
    return None


def _sibling(kind: str, guides: Sequence[Path]) -> Path:
    """Find the file whose stem is a guide's, or else the longest start of it that ends a word."""
    nearby: list[Path] = []
    for guide in guides:
        try:
            folder = sorted((guide if guide.is_dir() else guide.parent).iterdir())
        except OSError:
            folder = []
        nearby = [path for path in folder if _kind_by_name(path) == kind and path.name[0] != "."]
        if guide.is_dir() and len(nearby) == 1:
            return nearby[0]
        stem = plain_name(guide).stem if guide.is_file() else guide.name
        matches = [path for path in nearby if _starts(stem, plain_name(path).stem, kind)]
        if matches and not guide.is_dir():
            return max(matches, key=lambda path: len(plain_name(path).stem))
    if not guides[0].exists() and not nearby:
        raise InputError("cannot be read: no such file or directory", guides[0])
    names = ", ".join(path.name for path in nearby[:8]) + (", ..." if len(nearby) > 8 else "")
    advice = f"name one of {names}" if nearby else f"name its {_SUFFIXES[kind][0]} file too"
    raise InputError(f"an SMPS problem needs a {kind} file; {advice}", guides[0])


def _starts(stem: str, start: str, kind: str) -> bool:
    stem, start = stem.lower(), start.lower()
    # A shorter name is safe for the files that problems share, and not for the distribution.
    shorter = kind != "stoch" and stem.startswith(start) and stem[len(start) :][:1] in "-_."
    return stem == start or shorter
