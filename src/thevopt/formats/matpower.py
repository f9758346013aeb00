"""MATPOWER case files, read into checked tables."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError, InputWarning
from thevopt.formats.matpower_script import Value, interpret
from thevopt.formats.text import plain_name, read_text


class Bus(IntEnum):
    """The columns of `mpc.bus`, from 0."""

    BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
    LAM_P, LAM_Q, MU_VMAX, MU_VMIN = range(13, 17)


class Gen(IntEnum):
    """The columns of `mpc.gen`."""

    GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
    PC1, PC2, QC1MIN, QC1MAX, QC2MIN, QC2MAX, RAMP_AGC, RAMP_10, RAMP_30, RAMP_Q = range(10, 20)
    APF, MU_PMAX, MU_PMIN, MU_QMAX, MU_QMIN = range(20, 25)


class Branch(IntEnum):
    """The columns of `mpc.branch`."""

    F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
    ANGMIN, ANGMAX, PF, QF, PT, QT, MU_SF, MU_ST, MU_ANGMIN, MU_ANGMAX = range(11, 21)


class Cost(IntEnum):
    """The columns of `mpc.gencost` and `mpc.dclinecost`."""

    MODEL, STARTUP, SHUTDOWN, NCOST, COST = range(5)


class DcLine(IntEnum):
    """The columns of `mpc.dcline`."""

    F_BUS, T_BUS, BR_STATUS, PF, PT, QF, QT, VF, VT, PMIN, PMAX, QMINF, QMAXF = range(13)
    QMINT, QMAXT, LOSS0, LOSS1, MU_PMIN, MU_PMAX, MU_QMINF, MU_QMAXF = range(13, 21)
    MU_QMINT, MU_QMAXT = range(21, 23)


REFERENCE_BUS, ISOLATED_BUS = 3, 4
PIECEWISE_LINEAR, POLYNOMIAL = 1, 2

_Columns = type[IntEnum]
#: For each table: its columns, how many a file must have, and how many are input.
_TABLES: dict[str, tuple[_Columns, int, int]] = {
    "bus": (Bus, 13, 13),
    "gen": (Gen, 10, 21),
    "branch": (Branch, 11, 13),
    "dcline": (DcLine, 17, 17),
}
#: Limits, which may be infinite, and columns that a power flow does not read.
_LIMITS = re.compile(r"[VPQ]M(AX|IN)[FT]?|ANGM..|RATE_A")
_UNREAD = re.compile(r"RAMP_.*|APF|MBASE|RATE_[BC]|ZONE|BASE_KV")
#: Fields that change MATPOWER's problem in ways that are not modelled here.
_REFUSED = {"A": "user constraints", "N": "user costs", "Cw": "user costs", "z0": "user variables"}
#: Fields that MATPOWER itself uses only after a toggle function has been called.
_TOGGLED = {"reserves": "reserves", "if": "interface limits", "softlims": "soft limits"}


def _numbered(columns: _Columns, *order: slice) -> dict[str, int]:
    members = list(columns)
    return {column.name: column + 1 for part in order for column in members[part]}


#: MATPOWER's index functions. They return the result columns before the newer input columns.
_INDICES = {
    "idx_bus": {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4} | _numbered(Bus, slice(None)),
    "idx_gen": _numbered(Gen, slice(10), slice(21, 25), slice(10, 21)),
    "idx_brch": _numbered(Branch, slice(11), slice(13, 19), slice(11, 13), slice(19, 21)),
    "idx_cost": {"PW_LINEAR": 1, "POLYNOMIAL": 2} | _numbered(Cost, slice(None)),
}


@dataclass(frozen=True)
class Case:
    """A case in MATPOWER's own columns and units."""

    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    gencost: Floats
    dcline: Floats = field(default_factory=lambda: np.zeros((0, 17)))
    dclinecost: Floats = field(default_factory=lambda: np.zeros((0, 5)))
    #: Every other field, such as `bus_name`. They are written back as they came.
    extras: Mapping[str, Value] = field(default_factory=dict)
    name: str = "case"

    def rows_of(self, numbers: Floats) -> Integers:
        """Return the rows of `bus` that have some bus numbers, or -1 where none has."""
        order = np.argsort(self.bus[:, Bus.BUS_I], kind="stable")
        found = np.searchsorted(self.bus[order, Bus.BUS_I], numbers)
        rows = order[np.minimum(found, len(order) - 1)]
        return np.where(self.bus[rows, Bus.BUS_I] == numbers, rows, -1)


def read_case(path: str | os.PathLike[str]) -> Case:
    """Read a case file of version 1 or 2."""
    space = interpret(read_text(path), path, _INDICES)
    if not space.values:
        raise InputError("is empty, or has only comments", path)
    struct = space.outputs[0] if len(space.outputs) == 1 else "mpc"
    prefix = "" if len(space.outputs) > 1 else f"{struct}."
    names = [name for name in space.values if name.startswith(prefix)]
    fields = _Fields(
        path,
        prefix,
        {name.removeprefix(prefix): space.values[name] for name in names},
        {name.removeprefix(prefix): space.lines.get(name, lambda _: 1) for name in names},
    )
    fields.refuse_extensions()
    case = Case(
        fields.base_mva(),
        fields.table("bus"),
        fields.table("gen"),
        fields.table("branch"),
        gencost=fields.matrix("gencost", Cost.COST),
        dcline=fields.table("dcline", required=False),
        dclinecost=fields.matrix("dclinecost", Cost.COST, required=False),
        extras={key: value for key, value in fields.values.items() if prefix and key != "version"},
        name=space.name or plain_name(path).stem,
    )
    _check_network(case, fields)
    _check_costs("gencost", case.gencost, (len(case.gen), 2 * len(case.gen)), fields)
    _check_costs("dclinecost", case.dclinecost, (len(case.dcline), 0), fields)
    return case


@dataclass(frozen=True)
class _Fields:
    """The fields of the case that have not been taken yet, and the lines of all."""

    path: str | os.PathLike[str]
    prefix: str
    values: dict[str, Value]
    lines: Mapping[str, Callable[[int], int]]

    def error(self, name: str, cause: str, row: int = 0) -> InputError:
        return InputError(f"{self.prefix}{name} {cause}", self.path, self.lines[name](row))

    def refuse(self, name: str, wrong: Flags, cause: Callable[[int], str]) -> None:
        """Raise for the first row that is wrong."""
        if wrong.any():
            row = int(wrong.argmax())
            raise self.error(name, f"row {row + 1}: {cause(row)}", row)

    def refuse_extensions(self) -> None:
        version = self.values.get("version", "2")
        if not isinstance(version, list) and np.ravel(version).tolist() not in (
            [["1"], ["2"], [1.0], [2.0]]
        ):
            raise self.error("version", "is not 1 or 2")
        for name, value in self.values.items():
            if name in _REFUSED and len(value):
                raise self.error(name, f"adds {_REFUSED[name]}, which are not supported")
        for name, what in _TOGGLED.items():
            if parts := [key for key in self.values if key.startswith(f"{name}.")]:
                cause = f"the {what} are left out, as MATPOWER does by default"
                warnings.warn(InputWarning(cause, self.path, self.lines[parts[0]](0)), stacklevel=2)

    def matrix(self, name: str, columns: int, required: bool = True) -> Floats:
        if required and name not in self.values:
            hint = "; an optimal power flow needs costs" if name == "gencost" else ""
            raise InputError(f"{self.prefix}{name} is missing{hint}", self.path)
        value = self.values.pop(name, np.zeros((0, 0)))
        if not isinstance(value, np.ndarray):
            raise self.error(name, "is not numeric")
        if value.size and value.shape[1] < columns:
            raise self.error(name, f"has {value.shape[1]} columns, but needs {columns}")
        return value if value.size else np.zeros((0, columns))

    def base_mva(self) -> float:
        base = self.matrix("baseMVA", 1)
        if base.size != 1 or not 0.0 < base[0, 0] < np.inf:
            raise self.error("baseMVA", "must be one positive number")
        return float(base[0, 0])

    def table(self, name: str, required: bool = True) -> Floats:
        """Return a table's input columns. Those that the file leaves out are 0."""
        columns, least, width = _TABLES[name]
        # In version 1, results stand where version 2 has further input.
        given = self.matrix(name, least, required)[:, : width if self.prefix else least]
        labels = [column.name for column in columns][: given.shape[1]]
        limits = np.array([bool(_LIMITS.fullmatch(label)) for label in labels])
        read = np.array([not _UNREAD.fullmatch(label) for label in labels])
        wrong = read & np.where(limits, np.isnan(given), ~np.isfinite(given))
        self.refuse(
            name,
            wrong.any(axis=1),
            lambda row: f"{labels[wrong[row].argmax()]} is {given[row, wrong[row].argmax()]}",
        )
        return np.hstack([given, np.zeros((len(given), width - given.shape[1]))])


def _check_network(case: Case, fields: _Fields) -> None:
    bus, gen, branch = case.bus, case.gen, case.branch
    numbers, kinds = bus[:, Bus.BUS_I], bus[:, Bus.BUS_TYPE]
    if not (kinds != ISOLATED_BUS).any():
        raise InputError(f"{fields.prefix}bus has no bus in service", fields.path)
    fields.refuse(
        "bus",
        (numbers < 0) | (numbers != np.rint(numbers)) | (numbers > 2.0**53),
        lambda row: f"{numbers[row]:g} is not a bus number",
    )
    fields.refuse(
        "bus",
        case.rows_of(numbers) != np.arange(len(bus)),
        lambda row: f"bus {numbers[row]:.0f} is defined twice",
    )
    fields.refuse(
        "bus", ~np.isin(kinds, (1, 2, 3, 4)), lambda row: f"type {kinds[row]:g} is not 1, 2, 3 or 4"
    )
    for name, ends in (
        ("gen", gen[:, :1]),
        ("branch", branch[:, :2]),
        ("dcline", case.dcline[:, :2]),
    ):
        _check_ends(case, name, ends, fields)
    closed = branch[:, Branch.BR_STATUS] != 0
    fields.refuse(
        "branch",
        closed & (branch[:, Branch.BR_R] == 0) & (branch[:, Branch.BR_X] == 0),
        lambda _: "the impedance is 0; give the branch a small reactance, or merge its buses",
    )
    fields.refuse(
        "branch",
        closed & (branch[:, Branch.F_BUS] == branch[:, Branch.T_BUS]),
        lambda row: f"both ends are at bus {branch[row, Branch.F_BUS]:.0f}",
    )


def _check_ends(case: Case, name: str, ends: Floats, fields: _Fields) -> None:
    unknown = case.rows_of(ends) < 0
    fields.refuse(
        name,
        unknown.any(axis=1),
        lambda row: f"bus {ends[row, unknown[row].argmax()]:.15g} is not in {fields.prefix}bus",
    )


def _check_costs(name: str, costs: Floats, lengths: tuple[int, int], fields: _Fields) -> None:
    if len(costs) not in lengths:
        raise fields.error(name, f"has {len(costs)} rows, but there are {lengths[0]} units")
    model, count, numbers = costs[:, Cost.MODEL], costs[:, Cost.NCOST], costs[:, Cost.COST :]
    pieces = model == PIECEWISE_LINEAR
    fields.refuse(
        name,
        ~pieces & (model != POLYNOMIAL),
        lambda row: f"model {model[row]:g} is not 1 (piecewise linear) or 2 (polynomial)",
    )
    needed = np.where(pieces, 2 * count, count)
    fields.refuse(
        name,
        (count != np.rint(count)) | (count < 2 * pieces) | (needed > numbers.shape[1]),
        lambda row: f"NCOST is {count[row]:g}, which does not fit the model and the row's length",
    )
    used = np.arange(numbers.shape[1]) < needed[:, None]
    fields.refuse(
        name, (used & ~np.isfinite(numbers)).any(axis=1), lambda _: "a cost is not a finite number"
    )
    with np.errstate(invalid="ignore"):
        backwards = (np.diff(numbers[:, ::2], axis=1) <= 0) & used[:, 2::2]
    fields.refuse(
        name, pieces & backwards.any(axis=1), lambda _: "the breakpoints' outputs do not increase"
    )
