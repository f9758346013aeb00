"""What the Thevenin solver asks of a factorisation of blocks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from thevopt.arrays import Floats, Integers


@dataclass(frozen=True)
class Received:
    """The weighted sums of the children's equivalents, one row of `values` per block.

    Column `e` belongs at (`rows[e]`, `columns[e]`) of the part and at its mirror image.
    """

    rows: Integers
    columns: Integers
    values: Floats


@dataclass(frozen=True)
class Sent:
    """Where blocks add their weighted equivalents: `values[parent, places]`.

    `places` follows the lower triangle of the ports, row by row.
    """

    places: Integers
    values: Floats


class BlockFactor(Protocol):
    """A factorisation of a `Part` that stops at the ports. No call communicates.

    Whatever comes from the children is a weighted sum, and is divided by the block's own weight.
    Whatever goes to the parents is multiplied by it. Spare lanes end as copies of the last block.
    """

    def factor(self, diagonal: Floats, convex: bool) -> tuple[int, int]:
        """Factor `K + diagonal`, and send `C - B' inv(K) B`. Both include what was received.

        Return the negative pivots minus the constraints, and the repaired pivots.
        """

    def condense(self, vector: Floats) -> None:
        """Add `-B' inv(K) r` to `above.sums`, with `below.sums` added to `r` and to the ports.

        The part's entries of `vector` go from `r` to a state that only `expand` understands.
        """

    def expand(self, vector: Floats) -> None:
        """Write `inv(K) (r - B p)` for the ports `p` in `above.values`, and fill `below.values`."""

    def close(self) -> None:
        """Release what the garbage collector must not."""
