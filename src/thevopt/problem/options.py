"""The options of a solve. This module loads no NumPy, as `--help` needs it."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

from thevopt.errors import InputError, suggestion

CHOICES = {
    "method": ("interior-point", "primal", "dual", "prox", "rosen"),
    "kkt": ("auto", "thevenin", "gmres", "refine", "simple"),
    "preconditioner": ("auto", "block-diagonal", "replicate", "schur", "diagonal"),
    "factor": ("auto", "kernel", "mumps"),
    "master": ("subgradient", "cutting-plane", "bisection"),
    "step_rule": ("diminishing", "square-summable", "constant"),
}
_METHODS_OF = {
    "kkt": ("interior-point",),
    "preconditioner": ("interior-point",),
    "factor": ("interior-point",),
    "master": ("primal", "dual"),
    "step": ("primal", "dual"),
    "step_rule": ("primal", "dual"),
    "momentum": ("prox",),
    "resistance": ("prox",),
}


@dataclass(frozen=True)
class Options:
    """One field for each keyword of `thevopt.solve`. None stands for the method's own default."""

    method: str = "interior-point"
    kkt: str = "auto"
    preconditioner: str = "auto"
    factor: str = "auto"
    master: str | None = None
    #: The subgradient master's first step.
    step: float | None = None
    step_rule: str | None = None
    momentum: bool = False
    #: Of the ports in the prox method: "balanced", "thevenin" or a number.
    resistance: str | float | None = None
    tol: float | None = None
    max_iterations: int | None = None
    time_limit: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    #: Seconds between checkpoints.
    checkpoint_every: float = 300.0
    resume: str | os.PathLike[str] | None = None
    #: Megabytes that the ranks of one node may use together. None finds the node's own limit.
    memory_limit: float | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            _check_choice(name, getattr(self, name), choices)
        check_number("tol", self.tol, positive=True)
        check_number("step", self.step, positive=True)
        if isinstance(self.resistance, str):
            _check_choice("resistance", self.resistance, ("balanced", "thevenin"), " or a number")
        else:
            check_number("resistance", self.resistance, positive=True)
        check_number("max_iterations", self.max_iterations, whole=True)
        for name in ("time_limit", "checkpoint_every", "memory_limit"):
            check_number(name, getattr(self, name), finite=False)
        check_switch("momentum", self.momentum)
        for name in ("checkpoint", "resume"):
            check_type(name, getattr(self, name), str | os.PathLike | None, "a folder's path")
        self._refuse_what_would_be_ignored()

    def _given(self, name: str) -> bool:
        return getattr(self, name) not in (None, getattr(Options, name))

    def _refuse_what_would_be_ignored(self) -> None:
        for name, methods in _METHODS_OF.items():
            if self._given(name) and self.method not in methods:
                owners = " or ".join(methods)
                raise InputError(f"{flag(name)} belongs to --method {owners}, not {self.method}")
        if self.kkt == "thevenin" and self.preconditioner != "auto":
            raise InputError("--kkt thevenin is direct, so it takes no --preconditioner")
        for name in ("step", "step_rule"):
            if self._given(name) and self.master not in (None, "subgradient"):
                raise InputError(f"{flag(name)} belongs to --master subgradient, not {self.master}")
        if self._given("checkpoint_every") and self.checkpoint is None:
            raise InputError("--checkpoint-every needs --checkpoint DIR")


OPTION_NAMES = tuple(field.name for field in fields(Options))


def flag(name: str) -> str:
    """Spell a keyword as the command line does."""
    return "--no-presolve" if name == "presolve" else "--" + name.replace("_", "-")


def check_known(names: Iterable[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"there is no option '{name}'{suggestion(name, known)}")


def check_type(name: str, value: Any, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, not a {type(value).__name__}")


def check_switch(name: str, value: Any) -> None:
    """Refuse a word such as "no", which would count as true."""
    if value not in (True, False, None):
        raise InputError(f"{name} must be True or False, not {value!r}")


def check_number(
    name: str, value: Any, *, whole: bool = False, positive: bool = False, finite: bool = True
) -> None:
    """Refuse all but None and numbers from 0 up."""
    if value is None:
        return
    kind = numbers.Integral if whole else numbers.Real
    number: Any = value if isinstance(value, kind) and not isinstance(value, bool) else math.nan
    if not (number > 0 if positive else number >= 0) or (finite and number == math.inf):
        wanted = f"a {'whole ' if whole else ''}number {'above 0' if positive else 'from 0 up'}"
        raise InputError(f"{flag(name)} must be {wanted}, not {value!r}")


def _check_choice(name: str, value: Any, choices: Sequence[str], more: str = "") -> None:
    if value not in choices and not (value is None and getattr(Options, name) is None):
        hint = suggestion(str(value), choices)
        raise InputError(f"{flag(name)} is '{value}'; choose from {', '.join(choices)}{more}{hint}")
