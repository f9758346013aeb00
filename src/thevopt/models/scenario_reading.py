"""Reading a stoch file on all ranks together.

Each rank parses one share of the lines and keeps the names and values in it. All learn the outline:
a few numbers for each scenario or outcome. Once the tree is dealt, a rank fetches what its nodes
need from those who read it.
"""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thevopt.arrays import Integers
from thevopt.errors import InputError
from thevopt.formats.cards import Place, Source, parse_either_format, undefined
from thevopt.formats.shares import read_share
from thevopt.formats.smps_core import Core
from thevopt.formats.smps_sections import Changes, Share, place_after, read_sections, survey
from thevopt.formats.smps_stoch import (
    ROOT,
    Factor,
    ScenarioList,
    factors,
    lists_scenarios,
    scenario_list,
)
from thevopt.formats.text import quoted
from thevopt.parallel.comm import Communicator


class Listing(NamedTuple):
    """What the file says of some scenarios, or of some outcomes, which have no names."""

    changes: Changes
    names: list[str]
    lines: Integers


class Holdings:
    """A rank's share of the owners. The changes of its last one may go on in the next shares."""

    def __init__(
        self, path: Path, core: Core, comm: Communicator, share: Share, firsts: Sequence[int]
    ) -> None:
        self.path, self._core, self._comm, self._firsts = path, core, comm, firsts
        changes = share.changes._replace(owners=share.changes.owners + firsts[comm.rank])
        self._own = Listing(changes, share.names, share.outline.heads.lines)

    def fetch(self, owners: Integers, comm: Communicator) -> Listing:
        """Return some owners, which are given in increasing order. Collective."""
        if not comm.same_ranks(self._comm):
            return read_stoch(self.path, self._core, comm)[1].fetch(owners, comm)
        starts = np.searchsorted(owners, np.subtract(self._firsts[:-1], 1))
        stops = np.searchsorted(owners, self._firsts[1:])
        asked = {r: owners[starts[r] : stops[r]] for r in np.flatnonzero(starts < stops).tolist()}
        answers = {rank: self._listing(wanted) for rank, wanted in comm.exchange(asked).items()}
        pieces = comm.exchange(answers).values()
        return Listing(
            Changes.joined([piece.changes for piece in pieces]),
            [name for piece in pieces for name in piece.names],
            np.concatenate([owners[:0], *(piece.lines for piece in pieces)]),
        )

    def _listing(self, owners: Integers) -> Listing:
        own, first = self._own, self._firsts[self._comm.rank]
        heads = owners[owners >= first] - first
        names = [own.names[head] for head in heads.tolist()] if own.names else []
        return Listing(own.changes.of(owners), names, own.lines[heads])


def read_stoch(
    path: Path, core: Core, comm: Communicator
) -> tuple[list[Factor] | ScenarioList, Holdings]:
    """Return what all ranks know of the random data, and what this one holds. Collective."""

    def parse(source: Source) -> tuple[list[Factor] | ScenarioList, Holdings]:
        with _earliest_error(comm):
            followed = comm.rank < comm.size - 1
            surveyed = (
                survey(source, read_share(path, comm.rank, comm.size)) if followed else Place()
            )
        place = place_after(comm.allgather(surveyed)[: comm.rank])
        with _earliest_error(comm):
            share = read_sections(source, core, read_share(path, comm.rank, comm.size), place)
        outline, labels = share.outline, share.outline.labels
        if "SCENARIOS" in outline.kinds:
            outline.labels = {}
        outlines = comm.allgather(outline)
        firsts = [0, *itertools.accumulate(len(each.heads.lines) for each in outlines)]
        held = Holdings(path, core, comm, share, firsts)
        if not lists_scenarios(source, outlines):
            return factors(source, core, outlines), held
        own = _parents(source, share, [name for name, _ in labels], firsts[comm.rank], comm)
        return scenario_list(source, core, outlines, np.concatenate(comm.allgather(own))), held

    return parse_either_format(path, parse)


def _parents(
    source: Source, share: Share, labels: Sequence[str], first: int, comm: Communicator
) -> Integers:
    """Return the parents of a share's scenarios. A name is filed at the rank that it hashes to."""

    def home(name: str) -> int:
        return zlib.crc32(name.encode()) % comm.size

    heads = share.outline.heads
    defined: dict[int, list[tuple[str, int, int]]] = {}
    for entry in zip(share.names, itertools.count(first), heads.lines.tolist()):
        defined.setdefault(home(entry[0]), []).append(entry)
    entries = itertools.chain.from_iterable(comm.exchange(defined).values())
    filed: dict[str, int] = {}
    with _earliest_error(comm):
        for name, number, line in entries:
            if filed.setdefault(name, number) != number:
                raise source.error(f"scenario {quoted(name)} is defined twice", line)

    asked: dict[int, list[str]] = {}
    for name in labels:
        asked.setdefault(home(name), []).append(name)
    answers = {
        rank: {name: filed.get(name, ROOT) for name in names}
        for rank, names in comm.exchange(asked).items()
    }
    found = dict(pair for answer in comm.exchange(answers).values() for pair in answer.items())
    parents = np.array([found[name] for name in labels], np.int64)[heads.labels]
    parents[parents >= first + np.arange(len(parents))] = ROOT
    rooted = np.array([name.strip("'\"").upper() == "ROOT" for name in labels], bool)
    with _earliest_error(comm):
        for head in np.flatnonzero((parents == ROOT) & ~rooted[heads.labels])[:1]:
            cause = undefined("parent", labels[heads.labels[head]], "the scenarios above", ["ROOT"])
            raise source.error(cause, heads.lines[head])
    return parents


@contextmanager
def _earliest_error(comm: Communicator) -> Iterator[None]:
    """Like `Communicator.shared_errors`, but every rank gets the error with the lowest line."""
    failure = None
    try:
        yield
    except InputError as error:
        failure = error
    if comm.any(failure is not None):
        errors = [error for error in comm.allgather(failure) if error is not None]
        raise min(errors, key=lambda error: getattr(error, "line", 0))
