"""The options of a solve."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """One field for each keyword of `thevopt.solve`. None stands for the method's own default."""

    method: str = "interior-point"
    kkt: str = "auto"
    preconditioner: str = "auto"
    tol: float | None = None
    max_iterations: int | None = None
    time_limit: float | None = None
