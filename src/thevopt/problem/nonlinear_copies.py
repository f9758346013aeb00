"""Functions that couple blocks directly, by way of copies of their variables in the parent.

The parent gets one more constraint for each copy, `copy - original = 0`, which the child enters.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thevopt.errors import InputError
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.block import Lineage
from thevopt.problem.problem import Problem


def copying(
    blocks: Callable[[int], Any], count: int, originals: Sequence[tuple[int, int]]
) -> Callable[[int], Any]:
    """Return the children again, entering the ties of `originals`: (child, variable) pairs."""
    ties: dict[int, list[tuple[int, int]]] = {}
    for tie, (child, variable) in enumerate(originals):
        if not 0 <= child < count:
            raise InputError(f"copies names block {child}, but there are {count} blocks")
        ties.setdefault(child, []).append((tie, variable))

    def child_at(index: int) -> Any:
        child, own = blocks(index), ties.get(index, [])
        if isinstance(child, Problem):
            nested: Any = copy.copy(child)
            nested._root = _Copied(child._root, own, len(originals))
            return nested
        return _Copied(child, own, len(originals)) if hasattr(child, "_batch") else child

    return child_at


@dataclass(frozen=True)
class _Copied:
    block: Any
    #: The index among the parent's ties, and the variable, of each of this block's.
    ties: Sequence[tuple[int, int]]
    parent_ties: int

    def _batch(self, lineage: Lineage) -> Batch:
        first = lineage.constraints[-1] - self.parent_ties
        batch = self.block._batch(replace(lineage, constraints=(*lineage.constraints[:-1], first)))
        ties, variables = np.array(self.ties, np.int64).reshape(-1, 2).T
        if len(wrong := variables[(variables < 0) | (variables >= batch.variables)]):
            raise InputError(
                f"copies names variable {wrong[0]} of block {batch.block_name(0)}, "
                f"which has {batch.variables}"
            )
        rows = batch.constraints + len(batch.port_constraints) + np.arange(len(ties))
        ports = np.column_stack([np.full(len(ties), batch.depth - 1), first + ties])
        entries = Entries(rows, variables, Values(np.full(len(ties), -1.0)))
        return replace(
            batch,
            matrix=Entries.joined([batch.matrix, entries]),
            port_constraints=np.vstack([batch.port_constraints, ports]),
        )
