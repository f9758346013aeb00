"""A PETSc matrix whose pattern is fixed once, and whose values are replaced in one call."""

from __future__ import annotations

import ctypes

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.parallel import petsc
from thevopt.parallel.comm import Communicator


class CoordinateMatrix:
    """A square AIJ matrix of which this rank holds `local` rows. Every call is collective.

    A rank may give entries in any rank's rows, and entries at one place add up.
    """

    def __init__(
        self, comm: Communicator, local: int, rows: Integers, columns: Integers, name: str = ""
    ) -> None:
        library = petsc.module()
        self.mat = library.Mat().create(petsc.communicator(comm))
        self.mat.setSizes(((local, None), (local, None)))
        self.mat.setType("aij")
        if name:
            self.mat.setName(name)
        # PETSc sorts the indices in place, so it gets copies.
        places = (np.array(each, library.IntType) for each in (rows, columns))
        petsc.call("MatSetPreallocationCOO", self.mat, ctypes.c_ssize_t(len(rows)), *places)

    def refill(self, values: Floats) -> None:
        insert = int(petsc.module().InsertMode.INSERT_VALUES)
        petsc.call("MatSetValuesCOO", self.mat, np.ascontiguousarray(values, np.float64), insert)

    def close(self) -> None:
        self.mat.destroy()
