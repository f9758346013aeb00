"""The checks of `thevopt doctor`."""

from __future__ import annotations

import importlib
import importlib.metadata
import json
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import thevopt
from thevopt.errors import InputError
from thevopt.parallel import launch, petsc
from thevopt.parallel.comm import Communicator
from thevopt.parallel.job import launched
from thevopt.parallel.memory import node_limit
from thevopt.parallel.threads import machine, usable_cores

_REQUIRED = ("numpy", "scipy", "highspy", "pymetis", "threadpoolctl")
_EXTRAS = ("matplotlib", "casadi", "pyomo", "linopy")
_TRIAL_SECONDS = 60
_TRIAL = "from thevopt.cli.diagnosis import greet; greet()"
#: How far a product of two small matrices may be from its exact value.
_BLAS_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Finding:
    topic: str
    verdict: Literal["ok", "note", "broken"]
    found: str
    advice: str = ""


def diagnose(comm: Communicator) -> list[Finding]:
    """Run every check. A rank's worse finding takes the place of rank 0's. Collective."""
    checks: list[Callable[[], Finding]] = [_python, _packages, _extras, _kernel, _blas, _mpi]
    own = [check() for check in checks]
    own += [_launcher() if comm.size == 1 else _ranks(comm), _petsc(comm), _node()]
    order = ("ok", "note", "broken")
    by_topic = zip(*comm.allgather(own), strict=True)
    return [max(same, key=lambda finding: order.index(finding.verdict)) for same in by_topic]


def greet() -> None:
    """Print the ranks that one reduction counts. The trial launch runs this."""
    from thevopt.parallel.world import communicator

    comm = communicator()
    total = comm.sum(1.0)
    if comm.rank == 0:
        print(json.dumps({"ranks": int(total)}))


def _python() -> Finding:
    found = f"{thevopt.__version__} on Python {platform.python_version()} ({sys.executable})"
    return Finding("thevopt", "ok", found)


def _packages() -> Finding:
    for name in _REQUIRED:
        try:
            importlib.import_module(name)
        except (ImportError, ValueError) as error:
            advice = f"run 'pip install --force-reinstall {name}'"
            return Finding("packages", "broken", f"{name} does not load: {error}", advice)
    return Finding("packages", "ok", ", ".join(_versioned(name) or name for name in _REQUIRED))


def _extras() -> Finding:
    found = {name: _versioned(name) for name in _EXTRAS}
    text = ", ".join(version or f"no {name}" for name, version in found.items())
    return Finding("extras", "ok", text)


def _versioned(name: str) -> str | None:
    try:
        return f"{name} {importlib.metadata.version(name)}"
    except importlib.metadata.PackageNotFoundError:
        return None


def _kernel() -> Finding:
    from thevopt.native import library

    try:
        unit, widest = library.vector_unit(), library.available_units()[0]
    except (ImportError, OSError, InputError) as error:
        return Finding("vector unit", "broken", str(error))
    found = f"{unit}, {library.LANES[unit]} blocks at a time"
    if unit != widest:
        return Finding("vector unit", "note", found, f"unset THEVOPT_VECTOR_UNIT to use {widest}")
    return Finding("vector unit", "ok", found)


def _blas() -> Finding:
    import numpy as np

    try:
        from threadpoolctl import threadpool_info
    except ImportError:
        return Finding("BLAS", "note", "unknown without threadpoolctl")
    loaded = [entry for entry in threadpool_info() if entry["user_api"] == "blas"]
    found = "; ".join(
        f"{entry['internal_api']} {entry['version']} {entry.get('architecture', '')}".strip()
        + f", threads {entry['num_threads']}"
        for entry in loaded
    )
    whole = np.random.default_rng(0).integers(-9, 10, (200, 200))
    if (
        np.abs(whole.astype(float) @ whole.T.astype(float) - whole @ whole.T).max()
        > _BLAS_TOLERANCE
    ):
        advice = "it multiplies wrongly on this processor; upgrade it, or set OPENBLAS_CORETYPE"
        return Finding("BLAS", "broken", found, advice)
    if not loaded:
        advice = "shared factorisations are much faster with OpenBLAS, MKL or BLIS"
        return Finding("BLAS", "note", "no tuned BLAS is loaded", advice)
    return Finding("BLAS", "ok", found)


def _mpi() -> Finding:
    try:
        mpi = launch.library()
    except InputError:
        return Finding("MPI", "note", "none, so solves run on one process", launch.HOW_TO_GET_MPI)
    return Finding("MPI", "ok", f"{mpi.version} ({mpi.path}), {_versioned('mpi4py')}")


def _launcher() -> Finding:
    """Start two ranks, and see that they find each other."""
    try:
        words, environment = launch.launch_command(2)
    except InputError:
        return Finding("launcher", "note", "none, so -n cannot start ranks", launch.HOW_TO_GET_MPI)
    if (job := launched()) is not None:
        return Finding("launcher", "ok", f"{words[0]}; not tried, as {job[0]} started this process")
    try:
        trial = subprocess.run(
            [*words, sys.executable, "-c", _TRIAL],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_TRIAL_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return Finding(
            "launcher", "broken", f"{words[0]} hangs", "check the host name and firewall"
        )
    if json.dumps({"ranks": 2}) not in trial.stdout:
        said = " ".join(trial.stderr.split())[-400:]
        return Finding("launcher", "broken", f"{words[0]} cannot start 2 ranks", said)
    for other in filter(None, map(shutil.which, ("mpirun", "mpiexec"))):
        if launch.is_open_mpi(Path(other)) != launch.library().open_mpi:
            advice = f"{other} belongs to another MPI; use thevopt's -n, or {words[0]}"
            return Finding("launcher", "note", f"{words[0]} starts 2 ranks", advice)
    return Finding("launcher", "ok", f"{words[0]} starts 2 ranks")


def _ranks(comm: Communicator) -> Finding:
    places = comm.allgather((os.uname().nodename, machine(), usable_cores()))
    cores = len({(node, core) for _, node, some in places for core in some})
    found = f"{comm.size} ranks on {cores} cores of {len({host for host, *_ in places})} host(s)"
    if cores < comm.size:
        return Finding("ranks", "note", found, "ranks that share a core take turns; use fewer")
    return Finding("ranks", "ok", found)


def _petsc(comm: Communicator) -> Finding:
    try:
        reason = petsc.missing(comm)
    except InputError:
        reason = "there is no MPI"
    if reason is not None:
        found = f"{reason}, so GMRES and MUMPS are missing"
        return Finding("PETSc", "note", found, petsc.HOW_TO_GET_PETSC)
    version = ".".join(map(str, petsc.module().Sys.getVersion()))
    found = f"{version} ({Path(petsc.module().__file__).parents[1]})"
    if not petsc.has_mumps(comm):
        advice = "indefinite blocks and a shared master need a PETSc built with --download-mumps"
        return Finding("PETSc", "note", f"{found}, without MUMPS", advice)
    return Finding("PETSc", "ok", f"{found}, with MUMPS")


def _node() -> Finding:
    limit, source = node_limit()
    found = f"{platform.machine()}, {len(usable_cores())} cores, {limit:,.0f} MB set by {source}"
    return Finding("node", "ok", found)
