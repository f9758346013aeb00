"""One small problem in each text format, with an optimum that can be worked out by hand.

Each has a name with an accent, and most of what its format can say.
"""

from dataclasses import dataclass
from pathlib import Path

from mpi_tests.models.annulus import gmsh_text

ACCENTED = "Zürich"


@dataclass(frozen=True)
class Sample:
    #: The text of each file.
    files: dict
    #: A key of the JSON output, and its value.
    key: str
    value: float

    def write(self, folder, encode=str.encode):
        """Write the files, and return those that a user names."""
        for name, text in self.files.items():
            Path(folder, name).write_bytes(encode(text))
        return [Path(folder, name) for name in self.files if not name.endswith(".inc")]


# Zürich = 2.5 and Y = 1.5, so the cost is 2.5 + 3.75 + 0.5 * 2 * 0.25 + 7.
MPS = """\
* Coût
NAME          DEMO
OBJSENSE
    MIN
ROWS
 N  COST
 G  NEED
 L  LIM
 E  HALF
COLUMNS
    Zürich    COST      1.0            NEED      1.0
    Y         COST      2.5            NEED      1.0
    Y         LIM       1.0
    Z         HALF      2.0
RHS
    B         NEED      4.0            LIM       9.0
    B         COST      -7.0           HALF      1.0
RANGES
    R         LIM       8.5
BOUNDS
 UP BND       Zürich    2.5
 FR BND       Z
QUADOBJ
    Z         Z         2.0
ENDATA
"""
LP = """\
\\ Coût
Minimize
 cost: Zürich + 2.5 y + [ 2 z ^ 2 ] / 2 + 7
Subject To
 need: Zürich + y >= 4
 lim: 0.5 <= y <= 9
 café: 2 z = 1
Bounds
 Zürich <= 2.5
 z free
End
"""
DEC = """\
\\ Coût
PRESOLVED
0
NBLOCKS
2
BLOCK 1
lim
BLOCK 2
café
MASTERCONSS
need
"""
# Buying at 1.5 pays up to the larger demand, 6, since rushing costs 4 three times in four.
CORE = """\
* Coût
NAME          SHOP
ROWS
 N  COST
 L  SPACE
 G  DEMAND
COLUMNS
    Zürich    COST      1.5            SPACE     1.0
    Zürich    DEMAND    1.0
    RUSH      COST      4.0            DEMAND    1.0
RHS
    B         SPACE     10.0           DEMAND    3.0
BOUNDS
 UP BND       RUSH      8.0
ENDATA
"""
TIME = """\
TIME          SHOP
PERIODS       IMPLICIT
    Zürich    SPACE                    T1
    RUSH      DEMAND                   T2
ENDATA
"""
INDEP = """\
STOCH         SHOP
INDEP         DISCRETE
    B         DEMAND    2.0            T2        0.25
    B         DEMAND    6.0            T2        0.75
BLOCKS        DISCRETE
 BL PRICE     T2        0.5
    RUSH      COST      3.5
 BL PRICE     T2        0.5
    RUSH      COST      4.5
ENDATA
"""
SCENARIOS = """\
STOCH         SHOP
SCENARIOS     DISCRETE
 SC été       ROOT      0.25           T2
    B         DEMAND    2.0
    Zürich    DEMAND    1.0
 SC hiver     été       0.75           T2
    B         DEMAND    6.0
 UP BND       RUSH      7.0
ENDATA
"""
# The line has no resistance, so the generator gives the load: 0.01 * 50^2 + 10.5 * 50.
MATPOWER = """\
function mpc = demo
% Coût
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 220 1 1.1 0.9;
 2 1 50e3 10 0 0 2 1 0 220 1 1.1 0.9;
];
mpc.gen = [1 0 0 90 -90 1 100 1 200 0];
mpc.branch = [1 2 0 0.05 0 150 0 0 0 0 1 -30 30];
mpc.gencost = [2 0 0 3 0.01 10.5 0];
mpc.bus_name = {'Zürich'; 'Genève'};
mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;
"""
# 1.5 V across 1 + 2 ohms dissipate 0.75 W, and 0.5 A through 4 ohms another 1 W.
SPICE = """\
Coût
.param half=0.5 volts={3*half}
.include "pièces.inc"
V1 Zürich 0 DC {volts}
X1 Zürich 0 divider upper=1
I1 0 b 500m
R9 b c
+ 4
L1 c 0 1u
C1 b 0 1p
.op
.end
"""
INCLUDED = """\
* Coût
.subckt divider a b upper=2
R1 a m {upper}
R2 m b 2.0
.ends
"""
# Two units go by node 2 at 2.5 each, and the third directly at 4.
DIMACS = """\
c Coût, Zürich
p min 3 3
n 1 3
n 3 -3
a 1 2 0 2 1.5
a 2 3 0 9 1
a 1 3 0 9 4
"""
# The default terminals put 1 V along a sheet 2.5 long and 1 wide.
GMSH = gmsh_text(
    [(0, 0, 0), (2.5, 0, 0), (2.5, 1, 0), (0, 1, 0)],
    [(ACCENTED, 1, 1, [(0, 3)]), ("far", 1, 1, [(1, 2)]), ("sheet", 2, 2, [(0, 1, 2), (0, 2, 3)])],
)

SAMPLES = {
    "mps": Sample({"démo.mps": MPS}, "objective", 13.5),
    "lp": Sample({"démo.lp": LP}, "objective", 13.5),
    "dec": Sample({"démo.dec": DEC, "démo.lp": LP}, "objective", 13.5),
    "smps": Sample({"démo.sto": INDEP, "démo.cor": CORE, "démo.tim": TIME}, "objective", 9.0),
    "scenarios": Sample(
        {"démo.sto": SCENARIOS, "démo.cor": CORE, "démo.tim": TIME}, "objective", 9.0
    ),
    "matpower": Sample({"démo.m": MATPOWER}, "objective", 550.0),
    "spice": Sample({"démo.sp": SPICE, "pièces.inc": INCLUDED}, "power", 1.75),
    "dimacs": Sample({"démo.min": DIMACS}, "objective", 9.0),
    "gmsh": Sample({"démo.msh": GMSH}, "power", 0.4),
}
