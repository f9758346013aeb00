"""GCG's `.dec` files, which list the constraints of each block."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Integers
from thevopt.errors import InputError, InputWarning, suggestion
from thevopt.formats.text import PathLike, atomic_writer, quoted, read_lines

#: The block of a linking constraint or variable.
MASTER = -1
_UNLISTED = -2
_SETTINGS = ("PRESOLVED", "NBLOCKS", "CONSDEFAULTMASTER")
#: Each list's keyword: whether it holds constraints, and whether a block's number follows.
_LISTS = {
    "BLOCK": (True, True),
    "BLOCKCONS": (True, True),
    "BLOCKCONSS": (True, True),
    "MASTERCONS": (True, False),
    "MASTERCONSS": (True, False),
    "BLOCKVAR": (False, True),
    "BLOCKVARS": (False, True),
    "MASTERVAR": (False, False),
    "MASTERVARS": (False, False),
    "LINKINGVAR": (False, False),
    "LINKINGVARS": (False, False),
}


@dataclass(frozen=True)
class Annotation:
    """The block of each constraint, counted from 0, or `MASTER`; and likewise of each variable.

    Files seldom list variables, whose blocks follow from their constraints'.
    """

    constraints: Integers
    variables: Integers


def read_dec(path: PathLike, constraints: Sequence[str], variables: Sequence[str]) -> Annotation:
    """Read the annotation of a model with these names. Constraints not listed are linking."""
    reader = _Reader(path, constraints, variables)
    for reader.line, text in enumerate(read_lines(path), 1):
        if not text.lstrip().startswith("\\"):
            reader.read(text.strip())
    return reader.finish()


class _Reader:
    def __init__(self, path: PathLike, constraints: Sequence[str], variables: Sequence[str]):
        self.path, self.line = path, 0
        self.names = {True: constraints, False: variables}
        self.indices = {
            kind: {name: index for index, name in enumerate(names)}
            for kind, names in self.names.items()
        }
        self.blocks = {kind: np.full(len(names), _UNLISTED) for kind, names in self.names.items()}
        self.settings: dict[str, int] = {}
        self.numbers: set[int] = set()
        #: The keyword that awaits its number.
        self.pending: str | None = None
        #: The list being read: whether it holds constraints, and its block.
        self.target: tuple[bool, int] | None = None

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.path, self.line or None)

    def read(self, text: str) -> None:
        # Names from fixed MPS files may hold spaces.
        whole = self.target is not None and text in self.indices[self.target[0]]
        for word in [text] if whole else text.split():
            if self.pending is not None:
                self.number(self.pending, word)
            elif word.upper() in _SETTINGS or (word.upper() in _LISTS and not whole):
                self.keyword(word.upper())
            else:
                self.member(word)

    def keyword(self, word: str) -> None:
        of_constraints, numbered = _LISTS.get(word, (True, True))
        self.pending = word if numbered else None
        self.target = None if numbered else (of_constraints, MASTER)

    def number(self, keyword: str, word: str) -> None:
        if not (word.isascii() and word.isdigit() and len(word) < 10):
            raise self.error(f"{keyword} needs a whole number, not {quoted(word)}")
        self.pending = None
        if keyword in _SETTINGS:
            self.settings[keyword] = int(word)
            return
        if int(word) > self.settings.get("NBLOCKS", int(word)):
            raise self.error(f"block {word} is beyond NBLOCKS, which is {self.settings['NBLOCKS']}")
        self.numbers.add(int(word))
        self.target = (_LISTS[keyword][0], int(word))

    def member(self, name: str) -> None:
        if self.target is None:
            raise self.error(f"expected NBLOCKS, BLOCK or MASTERCONSS, not {quoted(name)}")
        kind, block = self.target
        what, indices = "constraint" if kind else "variable", self.indices[kind]
        index = indices.get(name)
        # SCIP puts "t_" before the names of a presolved problem.
        if index is None and self.settings.get("PRESOLVED"):
            index = indices.get(name.removeprefix("t_"))
        if index is None:
            raise self.error(
                f"{what} {quoted(name)} is not in the model{suggestion(name, indices)}"
            )
        if self.blocks[kind][index] not in (_UNLISTED, block):
            raise self.error(f"{what} {quoted(name)} is listed in two blocks")
        self.blocks[kind][index] = block

    def finish(self) -> Annotation:
        if self.pending is not None:
            raise self.error(f"the file ends before the number of {self.pending}")
        if not self.numbers and self.settings.get("NBLOCKS") != 0:
            raise self.error("the file lists no BLOCK")
        if len(self.numbers) < (promised := self.settings.get("NBLOCKS", 0)):
            raise self.error(f"NBLOCKS is {promised}, but the file has {len(self.numbers)} blocks")
        unlisted = np.flatnonzero(self.blocks[True] == _UNLISTED)
        if len(unlisted) and not self.settings.get("CONSDEFAULTMASTER"):
            first = quoted(self.names[True][unlisted[0]])
            cause = f"constraints in no block are taken as linking: {len(unlisted):,}, from {first}"
            warnings.warn(InputWarning(cause, self.path), stacklevel=3)
        numbers = sorted(self.numbers)
        rows, columns = (
            np.where(self.blocks[kind] < 0, MASTER, np.searchsorted(numbers, self.blocks[kind]))
            for kind in (True, False)
        )
        return Annotation(rows, columns)


def write_dec(path: PathLike, names: Sequence[str], blocks: Integers) -> None:
    """Write each constraint's block, or `MASTER`. Blocks without constraints are left out."""
    order = np.argsort(blocks, kind="stable")
    numbers, starts = np.unique(blocks[order], return_index=True)
    lists = dict(zip(numbers.tolist(), np.split(order, starts[1:]), strict=False))
    linking = lists.pop(MASTER, order[:0])
    with atomic_writer(path) as stream:
        stream.write(f"PRESOLVED\n0\nNBLOCKS\n{len(lists)}\n")
        titles = [*(f"BLOCK {number + 1}" for number in range(len(lists))), "MASTERCONSS"]
        for title, rows in zip(titles, [*lists.values(), linking], strict=True):
            stream.write("\n".join([title, *(names[row] for row in rows.tolist()), ""]))
