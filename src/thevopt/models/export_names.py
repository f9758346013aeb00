"""Names for an assembled problem: distinct over all blocks, and without spaces."""

from __future__ import annotations

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Integers
from thevopt.problem.batch import Batch
from thevopt.problem.links import Path
from thevopt.problem.tree import Tree

OBJECTIVE, RHS_SET, RANGE_SET, BOUND_SET = "OBJECTIVE", "RHS_SET", "RANGE_SET", "BOUND_SET"
_RESERVED = frozenset({OBJECTIVE, RHS_SET, RANGE_SET, BOUND_SET, "MARKER", "'MARKER'"})
#: What an MPS reader would take for the end of a field or the start of a comment.
_UNSAFE = re.compile(r"[\s\x00-\x1f]|^[$*]|^$")
_Pair = tuple[list[str], list[str]]


@dataclass(frozen=True)
class Names:
    """The names that a batch uses, ports included, as templates for `str.format`.

    Argument `d` of a template is the suffix of the block's ancestor at depth `d`.
    """

    variables: list[str]
    constraints: list[str]
    suffixed: bool

    def suffixes(self, paths: Integers) -> list[list[str]]:
        """Return each depth's suffixes for some blocks."""
        levels = [[""] * len(paths)]
        for depth, indices in enumerate(paths.T.tolist()):
            form = ("{}.{}" if depth else "{}@{}") if self.suffixed else ""
            levels.append(list(map(form.format, levels[-1], indices)))
        return levels


def assembled_names(tree: Tree) -> list[Names]:
    """Keep the blocks' own names if all differ, and else add `@path` to them. Collective."""
    own = [_own_names(batch, False) for batch in tree.batches]
    suffixed = tree.anywhere(lambda batch: batch.count > 1) or _any_repeated(tree, own)
    if suffixed:
        own = [_own_names(batch, True) for batch in tree.batches]
    ancestors = _ancestors_names(tree, own)
    result = []
    for batch, names in zip(tree.batches, own, strict=True):
        # A tree cuts its batches until all blocks of one have ancestors of one kind.
        line = [ancestors[batch.path(0)[:depth]] for depth in range(batch.depth)]
        both = []
        for kind, ports in enumerate((batch.port_variables, batch.port_constraints)):
            both.append([_template(name, batch.depth) for name in names[kind]])
            both[-1] += [_template(line[d][kind][index], d) for d, index in ports.tolist()]
        result.append(Names(both[0], both[1], suffixed))
    return result


def _template(name: str, depth: int) -> str:
    escaped = name.replace("{", "{{").replace("}", "}}")
    return f"{escaped}{{{depth}}}" if depth else escaped


def _own_names(batch: Batch, suffixed: bool) -> _Pair:
    variables = [batch.variable_name(index) for index in range(batch.variables)]
    constraints = [batch.constraint_name(index) for index in range(batch.constraints)]
    return _cleaned(variables, suffixed), _cleaned(constraints, suffixed)


def _cleaned(names: Sequence[str], suffixed: bool) -> list[str]:
    taken = set(_RESERVED)
    result = []
    for index, given in enumerate(names):
        name = _UNSAFE.sub("_", str(given).replace("@", "_") if suffixed else str(given))
        while name in taken:
            name += f"#{index}"
        taken.add(name)
        result.append(name)
    return result


def _any_repeated(tree: Tree, own: Sequence[_Pair]) -> bool:
    """Compare digests on rank 0. A false alarm only adds suffixes. Collective."""
    repeated = False
    for kind in range(2):
        encoded = (name.encode(errors="replace") for names in own for name in names[kind])
        digests = [zlib.crc32(word) << 32 | zlib.crc32(word[::-1]) for word in encoded]
        mine = np.array(digests, np.uint64)
        everyone = np.concatenate(tree.comm.gather(mine) or [mine])
        repeated = repeated or len(np.unique(everyone)) < len(everyone)
    return tree.comm.any(repeated)


def _ancestors_names(tree: Tree, own: Sequence[_Pair]) -> dict[Path, _Pair]:
    """Return the names of each ancestor of this rank's blocks, wherever it lives. Collective."""
    local = {
        tuple(path): names
        for batch, link, names in zip(tree.batches, tree.links, own, strict=True)
        if link.below is not None
        for path in batch.paths.tolist()
    }
    wanted = {batch.path(0)[:depth] for batch in tree.batches for depth in range(batch.depth)}
    asked = set().union(*tree.comm.allgather(wanted - local.keys()))
    for offers in tree.comm.allgather({path: local[path] for path in asked & local.keys()}):
        local |= offers
    return local
