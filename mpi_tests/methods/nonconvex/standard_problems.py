"""Standard nonlinear test problems, written from their formulas.

`hsN` is problem N of Hock and Schittkowski's collection, with its usual start.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import casadi
import numpy as np
from casadi import cos, exp, log, sin, sqrt, sumsqr

INF = np.inf


@dataclass(frozen=True)
class Standard:
    """`model(*x)` returns the objective, the terms that must be 0, and those that must be >= 0."""

    model: object
    start: tuple
    lower: object = -INF
    upper: object = INF
    status: str = "optimal"
    #: How closely the two solvers' objectives agree. It is looser where no multipliers exist.
    tolerance: float = 1e-6

    def expressions(self):
        x = casadi.SX.sym("x", len(self.start))
        objective, equal, above = self.model(*casadi.vertsplit(x))
        upper = np.array([0.0] * len(equal) + [INF] * len(above))
        return x, casadi.SX(objective), casadi.SX(casadi.vertcat(*equal, *above)), upper

    def by_ipopt(self):
        x, objective, rows, upper = self.expressions()
        settings = {"print_level": 0, "sb": "yes", "tol": 1e-9}
        options = {"ipopt": settings, "print_time": False, "show_eval_warnings": False}
        solver = casadi.nlpsol("peer", "ipopt", {"x": x, "f": objective, "g": rows}, options)
        found = solver(x0=self.start, lbx=self.lower, ubx=self.upper, lbg=0.0, ubg=upper)
        status = {
            "Solve_Succeeded": "optimal",
            "Solved_To_Acceptable_Level": "optimal",
            "Infeasible_Problem_Detected": "infeasible",
            "Diverging_Iterates": "unbounded",
        }
        reported = solver.stats()["return_status"]
        return status.get(reported, reported), float(found["f"])


def vector(*terms):
    return casadi.vertcat(*terms)


def rosenbrock(*x):
    return sum(100 * (b - a**2) ** 2 + (1 - a) ** 2 for a, b in pairwise(x))


def wood(a, b, c, d):
    coupled = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupled, [], []


def hs43(a, b, c, d):
    return (
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        [],
        [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
    )


def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, [sumsqr(vector(a, b, c, d)) - 40], [a * b * c * d - 25]


def hs74(a, b, c, d):
    return (
        3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        [
            1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
            1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
            1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
        ],
        [d - c + 0.55, c - d + 0.55],
    )


def hs77(a, b, c, d, e):
    return (
        (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        [a**2 * d + sin(d - e) - 2 * 2**0.5, b + c**4 * d**2 - 8 - 2**0.5],
        [],
    )


def hs78(a, b, c, d, e):
    rows = [sumsqr(vector(a, b, c, d, e)) - 10, b * c - 5 * d * e, a**3 + b**3 + 1]
    return a * b * c * d * e, rows, []


def hs100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return (
        first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        [],
        [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
        ],
    )


def hs106(a, b, c, d, e, f, g, h):
    return (
        a + b + c,
        [],
        [
            1 - 0.0025 * (d + f),
            1 - 0.0025 * (e + g - d),
            1 - 0.01 * (h - e),
            a * f - 833.33252 * d - 100 * a + 83333.333,
            b * g - 1250 * e - b * d + 1250 * d,
            c * h - 1250000 - c * e + 2500 * e,
        ],
    )


def hs110(*x):
    logs = sum(log(each - 2) ** 2 + log(10 - each) ** 2 for each in x)
    return logs - exp(0.2 * sum(log(each) for each in x)), [], []


def hs111(*x):
    costs = (6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179)
    e = [exp(each) for each in x]
    return (
        sum(w * (each - c - log(sum(e))) for w, each, c in zip(e, x, costs, strict=True)),
        [
            e[0] + 2 * e[1] + 2 * e[2] + e[5] + e[9] - 2,
            e[3] + 2 * e[4] + e[5] + e[6] - 1,
            e[2] + e[6] + e[7] + 2 * e[8] + e[9] - 1,
        ],
        [],
    )


def hanging_chain(*x):
    """Rigid links between two hooks."""
    across, up = [0, *x[::2], 1], [0, *x[1::2], 0]
    links = len(across) - 1
    lengths = [(across[k + 1] - across[k]) ** 2 + (up[k + 1] - up[k]) ** 2 for k in range(links)]
    return sum(up), [each - (2 / links) ** 2 for each in lengths], []


def powell_singular(a, b, c, d):
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4, [], []


def beale(a, b):
    return sum((y - a * (1 - b**k)) ** 2 for k, y in enumerate((1.5, 2.25, 2.625), 1)), [], []


REGULAR = {
    "hs1": Standard(lambda a, b: (rosenbrock(a, b), [], []), (-2, 1), [-INF, -1.5]),
    "hs3": Standard(lambda a, b: (b + 1e-5 * (b - a) ** 2, [], []), (10, 1), [-INF, 0]),
    "hs5": Standard(
        lambda a, b: (sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [], []),
        (0, 0),
        [-1.5, -3],
        [4, 3],
    ),
    "hs6": Standard(lambda a, b: ((1 - a) ** 2, [10 * (b - a**2)], []), (-1.2, 1)),
    "hs7": Standard(lambda a, b: (log(1 + a**2) - b, [(1 + a**2) ** 2 + b**2 - 4], []), (2, 2)),
    "hs8": Standard(lambda a, b: (-1, [a**2 + b**2 - 25, a * b - 9], []), (2, 1)),
    "hs10": Standard(lambda a, b: (a - b, [], [-3 * a**2 + 2 * a * b - b**2 + 1]), (-10, 10)),
    "hs14": Standard(
        lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [a - 2 * b + 1], [1 - a**2 / 4 - b**2]), (2, 2)
    ),
    "hs15": Standard(
        lambda a, b: (rosenbrock(a, b), [], [a * b - 1, a + b**2]), (-2, 1), upper=[0.5, INF]
    ),
    "hs18": Standard(
        lambda a, b: (0.01 * a**2 + b**2, [], [a * b - 25, a**2 + b**2 - 25]), (2, 2), [2, 0], 50
    ),
    "hs19": Standard(
        lambda a, b: (
            (a - 10) ** 3 + (b - 20) ** 3,
            [],
            [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
        ),
        (20.1, 5.84),
        [13, 0],
        100,
    ),
    "hs27": Standard(
        lambda a, b, c: (0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [a + c**2 + 1], []), (2, 2, 2)
    ),
    "hs29": Standard(
        lambda a, b, c: (-a * b * c, [], [48 - a**2 - 2 * b**2 - 4 * c**2]), (1, 1, 1)
    ),
    "hs34": Standard(
        lambda a, b, c: (-a, [], [b - exp(a), c - exp(b)]), (0, 1.05, 2.9), 0, [100, 100, 10]
    ),
    "hs38": Standard(wood, (-3, -1, -3, -1), -10, 10),
    "hs39": Standard(lambda a, b, c, d: (-a, [b - a**3 - c**2, a**2 - b - d**2], []), (2,) * 4),
    "hs40": Standard(
        lambda a, b, c, d: (-a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []),
        (0.8,) * 4,
    ),
    "hs43": Standard(hs43, (0,) * 4),
    "hs64": Standard(
        lambda a, b, c: (
            5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
            [],
            [1 - 4 / a - 32 / b - 120 / c],
        ),
        (1, 1, 1),
        1e-5,
    ),
    "hs65": Standard(
        lambda a, b, c: (
            (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
            [],
            [48 - a**2 - b**2 - c**2],
        ),
        (-5, 5, 0),
        [-4.5, -4.5, -5],
        [4.5, 4.5, 5],
    ),
    "hs71": Standard(hs71, (1, 5, 5, 1), 1, 5),
    "hs74": Standard(hs74, (0,) * 4, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    "hs77": Standard(hs77, (2,) * 5),
    "hs78": Standard(hs78, (-2, 1.5, 2, -1, -1)),
    "hs100": Standard(hs100, (1, 2, 0, 4, 0, 1, 1)),
    "hs106": Standard(
        hs106,
        (5000, 5000, 5000, 200, 350, 150, 225, 425),
        [100, 1000, 1000] + [10] * 5,
        [1e4] * 3 + [1000] * 5,
    ),
    "hs110": Standard(hs110, (9,) * 10, 2.001, 9.999),
    "hs111": Standard(hs111, (-2.3,) * 10, -100, 100),
    "beale": Standard(beale, (1, 0.8)),
    "maratos": Standard(
        lambda a, b: (2 * (a**2 + b**2 - 1) - a, [a**2 + b**2 - 1], []), (np.cos(0.5), np.sin(0.5))
    ),
    "chain": Standard(hanging_chain, tuple(c for k in range(1, 12) for c in (k / 12, -0.3))),
}

DEGENERATE = {
    "hs13_cusp": Standard(
        lambda a, b: ((a - 2) ** 2 + b**2, [], [(1 - a) ** 3 - b]), (-2, -2), 0, tolerance=1e-2
    ),
    "hs26_flat": Standard(
        lambda a, b, c: ((a - b) ** 2 + (b - c) ** 4, [(1 + b**2) * a + c**4 - 3], []), (-2.6, 2, 2)
    ),
    "powell_singular": Standard(powell_singular, (3, -1, 0, 1)),
    "repeated_row": Standard(
        lambda a, b, c: (a + b + c**2, [a**2 + b**2 - 2, 3 * (a**2 + b**2 - 2)], []), (1, -2, 1)
    ),
    "two_inequalities_meet": Standard(
        lambda a, b: ((a - 2) ** 2 + b**2, [], [a**2 + b**2 - 1, 1 - a**2 - b**2]), (0.3, 0.5)
    ),
    "complementarity": Standard(
        lambda a, b: ((a - 1) ** 2 + (b - 0.5) ** 2, [], [-a * b]), (1, 0.2), 0
    ),
    "weakly_active": Standard(lambda a, b: (a**2 + (b - 1) ** 2, [], [a + b - 1]), (3, 3), 0),
    "line_of_minima": Standard(lambda a, b: ((a + b - 1) ** 2, [], []), (4, 3)),
    "vanishing_gradient": Standard(
        lambda a, b: (a + (b - 1) ** 2, [a**2], []), (1, 0), tolerance=1e-3
    ),
    "fixed_variable": Standard(hs71, (1, 5, 5, 1), 1, [1, 5, 5, 5]),
    "brown_badly_scaled": Standard(
        lambda a, b: ((a - 1e6) ** 2 + (b - 2e-6) ** 2 + (a * b - 2) ** 2, [], []), (1, 1)
    ),
    "powell_badly_scaled": Standard(
        lambda a, b: (0, [1e4 * a * b - 1, exp(-a) + exp(-b) - 1.0001], []), (0, 1)
    ),
}

BADLY_STARTED = {
    "hs61_singular_start": Standard(
        lambda a, b, c: (
            4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
            [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11],
            [],
        ),
        (0, 0, 0),
    ),
    "rosenbrock_far": Standard(lambda *x: (rosenbrock(*x), [], []), (-12, 10)),
    "hs43_far": Standard(hs43, (1e3, -1e3, 1e3, 1e3)),
    "hs100_far": replace(REGULAR["hs100"], start=(100,) * 7),
    "hs65_outside_bounds": replace(REGULAR["hs65"], start=(1e3, -1e3, 1e3)),
    "logarithm_overshoot": Standard(lambda a, b: (a - log(a) + b - 2 * sqrt(b), [], []), (30, 50)),
    "newton_diverges": Standard(lambda a: (sqrt(1 + a**2), [], []), (10,)),
    "steep_exponential": Standard(
        lambda a, b: (exp(a) + b**2, [], [a + b - 1]), (15, 0), tolerance=1e-5
    ),
}

#: Feasible, but its iterates run into a = -1, where the violation's 1-norm has a local minimum.
WAECHTER_BIEGLER = Standard(
    lambda a, b, c: (a, [a**2 - b - 1, a - c - 0.5], []), (-2, 3, 1), [-INF, 0, 0]
)

WITHOUT_SOLUTION = {
    "disjoint_discs": Standard(
        lambda a, b: (a + b, [], [1 - a**2 - b**2, 1 - (a - 3) ** 2 - b**2]),
        (0, 1),
        status="infeasible",
    ),
    "negative_square": Standard(
        lambda a, b: (a - b, [a**2 + b**2 + 1], []), (1, 2), status="infeasible"
    ),
    "parallel_planes": Standard(
        lambda a, b, c: (a**4 + b**2 + c**2, [a + b - 1, a + b - 2], []),
        (0, 0, 1),
        status="infeasible",
    ),
    "hs71_small_box": Standard(hs71, (1, 2, 2, 1), 1, 2, status="infeasible"),
    "narrow_miss": Standard(
        lambda a, b: (b, [], [b - a**2 - 1e-3, -b - a**2]), (2, 1), status="infeasible"
    ),
    "open_parabola": Standard(lambda a, b: (-b, [], [b - a**2]), (1, 2), status="unbounded"),
    "endless_slope": Standard(lambda a, b: (a + cos(b), [], [b - a]), (-1, 1), status="unbounded"),
}

PROBLEMS = REGULAR | DEGENERATE | BADLY_STARTED | WITHOUT_SOLUTION
