"""A sparse symmetric LDL' with numerical pivoting, by MUMPS through PETSc."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.factor.coordinates import CoordinateMatrix
from thevopt.parallel import petsc
from thevopt.parallel.comm import Communicator
from thevopt.parallel.dealing import deal

# Places in MUMPS's arrays ICNTL, CNTL and INFOG.
_NO_SCALAPACK, _EXTRA_SPACE, _SCHUR_FORM, _FIND_NULL_PIVOTS, _SCHUR_SOLVE = 13, 14, 19, 24, 26
_THRESHOLD = 1
_STATUS, _NEGATIVE_PIVOTS, _NULL_PIVOTS = 1, 12, 28
#: The statuses that more workspace cures, and those that say that there is no more to be had.
_SHORT_OF_SPACE, _OUT_OF_MEMORY = (-8, -9, -11, -14, -15, -17, -20), (-5, -7, -13, -19)
#: Workspace beyond the analysis's estimate, in percent: at first, and the most that is tried.
_FIRST_EXTRA_SPACE, _MOST_EXTRA_SPACE = 100, 10**6
#: A pivot's least size beside its column. MUMPS's own 0.01 triples a barrier matrix's fill.
_LEAST_PIVOT = 1e-4


class Mumps:
    """Factors the first `size` unknowns of a matrix, and leaves the Schur complement at its ports.

    Each rank of `team` gives any entries of either triangle, and those at one place add up.
    Vectors and the complement are on the team's first rank. Every call is collective.
    """

    def __init__(
        self, team: Communicator, size: int, ports: int, rows: Integers, columns: Integers
    ) -> None:
        self._team, self._size, self._ports = team, size, ports
        self._counts = [len(deal(size + ports, r, team.size)) for r in range(team.size)]
        # PETSc reads the upper triangle, and wants a whole diagonal.
        diagonal = np.arange(size + ports if team.rank == 0 else 0)
        self._matrix = CoordinateMatrix(
            team,
            self._counts[team.rank],
            np.concatenate([np.minimum(rows, columns), diagonal]),
            np.concatenate([np.maximum(rows, columns), diagonal]),
        )
        self._matrix.mat.setOption(petsc.module().Mat.Option.SYMMETRIC, True)
        self._solution, self._side = self._matrix.mat.createVecs()
        self._extra_space = _FIRST_EXTRA_SPACE
        self._usable = False
        self._pc: Any = None
        self._factors: Any = None

    def factor(self, values: Floats, diagonal: Floats) -> tuple[int, int]:
        """Return the negative and the null pivots. `diagonal` is empty beyond the first rank."""
        padding = np.zeros(self._ports if self._team.rank == 0 else 0)
        entries = np.concatenate([values, diagonal, padding])
        self._usable = not self._team.any(not np.isfinite(entries).all())
        if not self._usable:
            return 0, 0
        self._matrix.refill(entries)
        while (status := self._attempt()) < 0:
            self._release_factors()
            if status in _OUT_OF_MEMORY or self._extra_space > _MOST_EXTRA_SPACE:
                raise MemoryError(f"MUMPS has no memory for {self._size} unknowns (error {status})")
            if status not in _SHORT_OF_SPACE:
                # Like the kernel, leave it to the method to notice a solution that is no number.
                self._usable = False
                return 0, self._size
            self._extra_space = 4 * self._extra_space + _FIRST_EXTRA_SPACE
        read = self._factors.getMumpsInfog
        return read(_NEGATIVE_PIVOTS), read(_NULL_PIVOTS)

    def complement(self) -> Floats:
        """Return the lower triangle of `C - B' inv(K) B`, row by row. Local to the first rank."""
        lower = np.tri(self._ports, dtype=bool)
        if not (self._ports and self._usable):
            return np.full(np.count_nonzero(lower), np.nan)
        dense, data = ctypes.c_void_p(), ctypes.POINTER(ctypes.c_double)()
        status = ctypes.c_int()
        petsc.call(
            "MatFactorGetSchurComplement", self._factors, *map(ctypes.byref, (dense, status))
        )
        petsc.call("MatDenseGetArrayRead", dense, ctypes.byref(data))
        values = np.ctypeslib.as_array(data, lower.shape).T[lower]
        petsc.call("MatDenseRestoreArrayRead", dense, ctypes.byref(data))
        petsc.call("MatFactorRestoreSchurComplement", self._factors, ctypes.byref(dense), status)
        return values

    def solve(self, side: Floats) -> Floats:
        """Return `inv(K) side`. Both are empty beyond the first rank."""
        if not self._usable:
            return np.full(len(side), np.nan)
        whole = np.concatenate([side, np.zeros(self._ports)])
        self._side.array[:] = self._team.scatter_array(whole, self._counts)
        if self._ports:
            self._factors.setMumpsIcntl(_SCHUR_SOLVE, 0)
        self._factors.solve(self._side, self._solution)
        return self._team.gather_array(self._solution.array_r, self._counts)[: self._size]

    def close(self) -> None:
        self._release_factors()
        self._solution.destroy()
        self._side.destroy()
        self._matrix.close()

    def _attempt(self) -> int:
        if self._pc is None:
            self._prepare()
        elif self._ports and self._team.size > 1:
            # PETSc changes this after a factorisation, and would then fill the other triangle.
            self._factors.setMumpsIcntl(_SCHUR_FORM, 1)
        self._pc.setUp()
        return self._factors.getMumpsInfog(_STATUS)

    def _prepare(self) -> None:
        library = petsc.module()
        pc = self._pc = library.PC().create(petsc.communicator(self._team))
        pc.setType("cholesky")
        pc.setOperators(self._matrix.mat)
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factors = self._factors = pc.getFactorMatrix()
        # ScaLAPACK would factor the last front by LU, which counts no negative pivots.
        factors.setMumpsIcntl(_NO_SCALAPACK, 1)
        factors.setMumpsIcntl(_EXTRA_SPACE, self._extra_space)
        factors.setMumpsIcntl(_FIND_NULL_PIVOTS, 1)
        factors.setMumpsCntl(_THRESHOLD, _LEAST_PIVOT)
        if self._ports:
            count = self._ports if self._team.rank == 0 else 0
            ports = library.IS().createStride(count, self._size, 1, comm=pc.comm)
            petsc.call("MatFactorSetSchurIS", factors, ports)
            ports.destroy()

    def _release_factors(self) -> None:
        """PETSc refuses to use factors again after MUMPS has failed on them."""
        if self._pc is not None:
            self._factors.destroy()
            self._pc.destroy()
            self._pc = self._factors = None
