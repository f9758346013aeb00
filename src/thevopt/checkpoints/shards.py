"""One rank's blocks of a state as named arrays, and their way back into other batches.

For each depth `d`, `paths.d` lists the blocks. `blocks.d.NAME` joins their rows of the state's
array NAME, and `widths.d.NAME` gives the length of each.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.problem.batch import Batch

Arrays = Mapping[str, np.ndarray]
#: The first and the last path at each depth, by which a rank knows the files that it needs.
Extent = dict[str, list[list[int]]]


class MisfitError(Exception):
    """The saved blocks are not those of the batches."""


def packed(
    batches: Sequence[Batch], blocks: Mapping[str, Sequence[Floats]]
) -> dict[str, np.ndarray]:
    arrays = {}
    for depth, level in _levels(batches).items():
        counts = [batches[index].count for index in level]
        arrays[f"paths.{depth}"] = np.concatenate([batches[index].paths for index in level])
        for name, parts in blocks.items():
            widths = [np.shape(parts[index])[1] for index in level]
            arrays[f"widths.{depth}.{name}"] = np.repeat(widths, counts)
            rows = [
                np.broadcast_to(parts[index], shape).ravel()
                for index, shape in zip(level, zip(counts, widths, strict=True), strict=True)
            ]
            arrays[f"blocks.{depth}.{name}"] = np.concatenate(rows, dtype=np.float64)
    return arrays


def extent(batches: Sequence[Batch]) -> Extent:
    ends = {}
    for depth, level in _levels(batches).items():
        paths = np.concatenate([batches[index].paths for index in level])
        order = np.argsort(_keys(paths))
        ends[str(depth)] = [paths[order[0]].tolist(), paths[order[-1]].tolist()]
    return ends


def overlap(one: Extent, other: Extent) -> bool:
    return any(one[d][0] <= other[d][1] and other[d][0] <= one[d][1] for d in one if d in other)


def unpacked(
    batches: Sequence[Batch], names: Sequence[str], shards: Iterable[Arrays]
) -> dict[str, list[Floats]]:
    """Collect the batches' rows from some ranks' arrays, which are read one at a time."""
    found: dict[tuple[str, int], Floats] = {}
    missing = sum(batch.count for batch in batches)
    for shard in shards:
        for depth, level in _levels(batches).items():
            if f"paths.{depth}" not in shard:
                continue
            saved = _keys(shard[f"paths.{depth}"])
            order = np.argsort(saved)
            saved = saved[order]
            widths = {name: shard[f"widths.{depth}.{name}"] for name in names}
            starts = {name: np.cumsum(widths[name]) - widths[name] for name in names}
            for index in level:
                wanted = _keys(batches[index].paths)
                places = np.minimum(np.searchsorted(saved, wanted), len(saved) - 1)
                rows = np.flatnonzero(saved[places] == wanted)
                sources = order[places[rows]]
                missing -= len(rows)
                for name in names if len(rows) else ():
                    shape = (batches[index].count, int(widths[name][sources[0]]))
                    if (name, index) not in found:
                        found[name, index] = np.empty(shape)
                    if (widths[name][sources] != found[name, index].shape[1]).any():
                        raise MisfitError
                    columns = starts[name][sources, None] + np.arange(shape[1])
                    found[name, index][rows] = shard[f"blocks.{depth}.{name}"][columns]
    if missing:
        raise MisfitError
    return {name: [found[name, index] for index in range(len(batches))] for name in names}


def _levels(batches: Sequence[Batch]) -> dict[int, list[int]]:
    levels: dict[int, list[int]] = {}
    for index, batch in enumerate(batches):
        levels.setdefault(batch.depth, []).append(index)
    return levels


def _keys(paths: Integers) -> np.ndarray:
    """Turn paths into byte strings that sort as they do. The root's path is empty."""
    padded = np.ones((len(paths), paths.shape[1] + 1), ">u4")
    padded[:, :-1] = paths
    return padded.view(f"S{padded.itemsize * padded.shape[1]}").ravel()
