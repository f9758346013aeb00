"""What a method needs in order to continue, in a form that fits any rank count."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from thevopt.arrays import Floats


@dataclass(frozen=True)
class State:
    """A method's iterate. It must not depend on how blocks are batched or dealt to ranks."""

    #: By name, one array of shape (blocks, any width) for each batch of the tree.
    blocks: Mapping[str, Sequence[Floats]] = field(default_factory=dict)
    #: Numbers and numeric arrays. Rank 0's are saved, and every rank gets them back as arrays.
    shared: Mapping[str, Any] = field(default_factory=dict)
    #: In a state that was read back: the number that `Monitor.iteration` had when it was saved.
    iteration: int = 0
