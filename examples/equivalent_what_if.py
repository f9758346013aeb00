"""Reduce a power grid to three ports once, and answer what-if questions from the saved file."""

import tempfile
from pathlib import Path

import thevopt

grid = thevopt.read("grid:60x60,layers=3,pitch=20")
ports = ["n0_5_5", "n0_30_30", "n0_55_5"]
equivalent = grid.equivalent(ports)

with tempfile.TemporaryDirectory() as folder:
    equivalent.save(Path(folder, "grid.npz"))
    saved = thevopt.Equivalent.load(Path(folder, "grid.npz"))

for amperes in (0.01, 0.02, 0.05):
    operating = saved.loaded(current={"n0_5_5": amperes}, resistance={"n0_30_30": 50.0})
    print(f"{amperes:.2f} A: {operating.voltages.round(4)} V")

# The whole interior under the last load takes one more solve.
result = thevopt.solve(grid.loaded(ports, operating.currents))
net = result.details["supply_nets"][0]
print(f"{result.status}: worst drop {net['worst_drop']:.4f} V at {net['worst_node']}")
