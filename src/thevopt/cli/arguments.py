"""Options that several commands share."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Sequence
from typing import IO, Any, NoReturn

from thevopt.errors import InputError
from thevopt.parallel.job import launched

_READING = (
    "format",
    "sample",
    "seed",
    "normalize_probabilities",
    "blocks",
    "dec",
    "relax_integers",
    "maximize",
    "presolve",
    "dc_lines",
    "terminals",
    "conductivity",
)
_PETSC_OPTION = re.compile(r"-([a-z][a-z0-9]*_\w+|info)")
_NUMBER = re.compile(r"-\.?\d.*")


class Parser(argparse.ArgumentParser):
    """A parser whose complaints and help appear once, however many ranks run it."""

    def __init__(self, **settings: Any) -> None:
        settings.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")

    def _print_message(self, message: str, file: IO[str] | Any = None) -> None:
        job = launched()
        if job is None or job[2] == 0:
            super()._print_message(message, file)


def add_common(parser: argparse.ArgumentParser, ranks: bool) -> None:
    group = parser.add_argument_group("running")
    if ranks:
        group.add_argument(
            "-n",
            "--ranks",
            type=int,
            metavar="N",
            default=argparse.SUPPRESS,
            help="start N MPI ranks",
        )
    add = group.add_argument
    switch: dict[str, Any] = {"action": "store_true", "default": argparse.SUPPRESS}
    add("--json", **switch, help="print one JSON object; the log goes to standard error")
    add("-q", "--quiet", **switch, help="leave out the log")


def add_reading(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """Add the files and the options that say how to read them."""
    parser.usage = f"%(prog)s {'FILE...' if required else '[FILE...]'} [options]"
    parser.add_argument(
        "files",
        nargs="+" if required else "*",
        metavar="FILE",
        help="SMPS, MPS, QPS, LP, MATPOWER, SPICE, DIMACS or Gmsh; may be .gz, .bz2 or .xz; "
        "or a resistor grid such as grid:1000x1000",
    )
    add = parser.add_argument_group("reading").add_argument
    switch: dict[str, Any] = {"action": "store_const", "const": True}
    add("--format", help="smps, mps, lp, matpower, spice, dimacs or gmsh (default: recognised)")
    add("--sample", type=int, metavar="N", help="draw N scenarios, the same on any rank count")
    add("--seed", type=int, metavar="S", help="the seed of the sample")
    add("--normalize-probabilities", **switch, help="scale each distribution to a sum of 1")
    add("--blocks", type=int, metavar="K", help="tear the problem into K blocks")
    add("--dec", metavar="FILE", help="tear it as a GCG .dec file says")
    add("--relax-integers", **switch, help="treat integer variables as continuous")
    add("--maximize", **switch, help="maximise, for a file that does not state its sense")
    add("--no-presolve", dest="presolve", action="store_const", const=False, help="skip presolve")
    add("--dc-lines", **switch, help="model a MATPOWER case's DC lines")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--terminals", **several, metavar="NAME=VOLTS", help="hold a Gmsh mesh's named boundaries")
    add("--conductivity", **several, metavar="NAME=S", help="of a Gmsh mesh's named regions")


def add_solving(parser: argparse.ArgumentParser, methods: bool = True) -> None:
    """Add the options of a solve. Without `methods`, only those that suit every method."""
    from thevopt.problem.options import CHOICES

    add = parser.add_argument_group("solving").add_argument
    if methods:
        add("--method", choices=CHOICES["method"], help="default: interior-point")
        add("--kkt", choices=CHOICES["kkt"], help="how Newton systems are solved (default: auto)")
        add("--preconditioner", choices=CHOICES["preconditioner"], help="for the iterative --kkt")
        add("--factor", choices=CHOICES["factor"], help="mumps shares large blocks among ranks")
        add("--master", choices=CHOICES["master"], help="primal and dual (default: cutting-plane)")
        add("--step", type=float, help="the subgradient master's first step")
        add("--step-rule", choices=CHOICES["step_rule"], help="how that step shrinks")
        add("--resistance", type=_word_or_number, help="for prox: balanced, thevenin or a number")
        add("--momentum", action="store_const", const=True, help="for --method prox")
    add("--tol", type=float, help="default: 1e-8 for interior-point, 1e-4 for the other methods")
    add("--max-iterations", type=int, metavar="N", help="stop after N iterations")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this time")
    add("--memory-limit", type=float, metavar="MB", help="per node (default: the node's or job's)")


def _word_or_number(word: str) -> str | float:
    try:
        return float(word)
    except ValueError:
        return word


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the given options as keywords of `thevopt.read`."""
    return _given(arguments, _READING)


def solving_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the given options as keywords of `thevopt.solve`."""
    from thevopt.problem.options import OPTION_NAMES

    return _given(arguments, OPTION_NAMES)


def option_words(arguments: argparse.Namespace) -> list[str]:
    """Return the given reading, solving and PETSc options as words for another `thevopt solve`."""
    from thevopt.problem.options import flag

    words = []
    for name, value in (reading_options(arguments) | solving_options(arguments)).items():
        if isinstance(value, bool):
            words.append(flag(name))
        else:
            words += [f"{flag(name)}={v}" for v in (value if isinstance(value, list) else [value])]
    return words + arguments.petsc


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    given = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in given.items() if value is not None}


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Separate thevopt's words from PETSc's, such as `-ksp_monitor` and `-ksp_rtol 1e-9`."""
    own: list[str] = []
    petsc: list[str] = []
    option = None
    for word in words:
        is_option = "--" not in own and _PETSC_OPTION.fullmatch(word)
        (petsc if is_option or (option and _is_value(word, option)) else own).append(word)
        option = word if is_option else None
    return own, petsc


def _is_value(word: str, option: str) -> bool:
    if word.startswith("-"):
        return bool(_NUMBER.fullmatch(word))
    return "file" in option or not os.path.exists(word)
