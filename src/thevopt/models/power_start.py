"""The voltages at which an optimal power flow starts."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats
from thevopt.formats.matpower import Bus
from thevopt.models.power_grid import Grid


def starting_voltages(grid: Grid) -> Floats:
    """Return each bus's angle in degrees and its magnitude."""
    bus = grid.case.bus
    angles = np.zeros(grid.islands.max() + 1)
    angles[grid.islands[grid.references]] = bus[grid.references, Bus.VA]
    return np.array([angles[grid.islands], np.clip(1.0, bus[:, Bus.VMIN], bus[:, Bus.VMAX])])
