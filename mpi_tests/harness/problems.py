"""Small problems with answers from outside thevopt, for tests of everything around the methods."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import thevopt
from thevopt.models.export import write_mps
from thevopt.models.scenario_example import write_example
from thevopt.parallel.comm import Communicator


@dataclass(frozen=True)
class Solved:
    files: tuple[Path, ...]
    objective: float


def plant(folder, scenarios):
    """Generate a stochastic program, and have HiGHS solve its deterministic equivalent."""
    import highspy

    files, alone = tuple(write_example(folder / "plant", scenarios)), Communicator()
    with closing(thevopt.read(*files, comm=alone)._distribute(alone)) as tree:
        write_mps(tree, folder / "whole.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(folder / "whole.mps"))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return Solved(files, highs.getObjectiveValue())


def newsvendor(count, maximize=False, price=3.0):
    """Order z at a cost of 1, and sell up to demand i + 1 in each of `count` equal scenarios."""
    sign = -1.0 if maximize else 1.0

    def scenario(index):
        return thevopt.Block(
            [-sign * price],
            matrix=[[1.0]],
            coupling=[[-1.0]],
            row_upper=0.0,
            upper=index + 1.0,
            weight=1.0 / count,
            variable_names=["sold"],
            constraint_names=["stock"],
        )

    root = thevopt.Block([sign], variable_names=["order"])
    return thevopt.Problem(root, scenario, count, maximize=maximize)


def newsvendor_optimum(count, price=3.0):
    """Return the best order and its cost. The cost is piecewise linear, with kinks at demands."""
    demands = np.arange(1.0, count + 1.0)
    costs = demands - price * np.minimum.outer(demands, demands).mean(axis=1)
    return demands[costs.argmin()], costs.min()
