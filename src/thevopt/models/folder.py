"""Writing any linear or quadratic problem as a folder of blocks, and reading it in parallel."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from thevopt.errors import InputError
from thevopt.formats import folder as stored
from thevopt.formats.text import PathLike
from thevopt.parallel.comm import Communicator
from thevopt.partition.graph import consecutive
from thevopt.problem.batch import Batch
from thevopt.problem.problem import Problem
from thevopt.problem.tree import Tree

#: A file holds at most about this many numbers that differ between blocks, so that a rank never
#: loads much more than its own share.
_FILE_NUMBERS = 1 << 22


def write_folder(tree: Tree, path: PathLike, name: str = "") -> None:
    """Have each rank write its blocks. The folder appears whole or not at all. Collective."""
    comm, target = tree.comm, Path(os.path.realpath(path))
    draft = comm.share(target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.part"))
    try:
        with comm.shared_errors(), _writing(path):
            if any(type(batch) is not Batch for batch in tree.batches):
                raise InputError("a block folder holds linear and quadratic problems only")
            if comm.rank == 0:
                _check_replaceable(target, path)
                draft.mkdir()
        with comm.shared_errors():
            own = [
                stored.write_batch(draft / f"blocks-{comm.rank}-{number}.npz", batch)
                for number, batch in enumerate(_portions(tree))
            ]
        files = [file for files in comm.gather(own) for file in files]
        with comm.shared_errors(), _writing(path):
            if comm.rank == 0:
                stored.write_index(draft, stored.Index(name, tree.sense < 0, files))
                _swap(draft, target)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot be written: {(error.strerror or '').lower()}", path) from None


def _check_replaceable(target: Path, path: PathLike) -> None:
    if target.exists() and not (target.is_dir() and all(map(stored.is_own, os.listdir(target)))):
        raise InputError("exists and holds more than a block folder, so it is not replaced", path)


def _swap(draft: Path, target: Path) -> None:
    old = draft.with_suffix(".old")
    if target.exists():
        target.rename(old)
    draft.rename(target)
    shutil.rmtree(old, ignore_errors=True)


def _portions(tree: Tree) -> Iterator[Batch]:
    for minimised in tree.batches:
        batch = minimised.negated() if tree.sense < 0 else minimised
        varying = sum(len(values.varying) for values in stored.vectors(batch).values())
        step = max(1, _FILE_NUMBERS // max(varying, 1))
        for start in range(0, batch.count, step):
            yield batch.subset(slice(start, start + step))


class FolderProblem(Problem):
    """A block folder. Each rank opens only the files that hold its blocks."""

    def __init__(self, folder: Path, comm: Communicator, maximize: bool, presolve: bool) -> None:
        with comm.shared_errors():
            index = stored.read_index(folder) if comm.rank == 0 else None
        index = comm.share(index)
        assert index is not None
        super().__init__(maximize=index.maximize or maximize, name=index.name)
        self._presolves_leaves = presolve
        self._batches: list[Batch] = []
        with comm.shared_errors():
            for file, ranks in zip(index.files, _owners(index.files, comm.size), strict=True):
                own = np.flatnonzero(ranks == comm.rank)
                if len(own):
                    self._batches.append(stored.read_batch(folder, file, index).subset(own))

    def _distribute(self, comm: Communicator) -> Tree:
        return Tree(self._batches, comm, self.maximize)


def _owners(files: Sequence[stored.File], ranks: int) -> list[np.ndarray]:
    """Deal all blocks in depth-first order, by their work."""
    depth = max(file.paths.shape[1] for file in files)
    padded = [
        np.pad(file.paths, ((0, 0), (0, depth + 1 - file.paths.shape[1])), constant_values=-1)
        for file in files
    ]
    counts = [len(file.paths) for file in files]
    order = np.lexsort(np.vstack(padded).T[::-1])
    work = np.repeat([1.0 + file.work for file in files], counts)
    owners = np.empty(len(order), np.int64)
    owners[order] = consecutive(work[order], ranks)
    owners[order[0]] = 0
    return np.split(owners, np.cumsum(counts)[:-1])
