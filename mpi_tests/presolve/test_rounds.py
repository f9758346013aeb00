"""Presolve and postsolve, with HiGHS solving what is left."""

from dataclasses import replace

import numpy as np
import pytest

from mpi_tests.models.linear_cases import (
    assert_optimal,
    assert_proves_infeasible,
    assert_proves_unbounded,
    highs_solution,
    model_of,
    reducible,
)
from thevopt.formats.linear import Triplets
from thevopt.formats.mps import read_mps
from thevopt.presolve.program import Limits, Point
from thevopt.presolve.rounds import presolve

INF = np.inf


def solved(reduced):
    if not len(reduced.cost):
        return "optimal", reduced.constant, *np.zeros((2, 0)), np.zeros(len(reduced.row_lower))
    return highs_solution(reduced)


def check_round_trip(model, tol=1e-6):
    reduced, postsolve = presolve(model)
    assert postsolve.proof is None
    status, objective, *point = solved(reduced)
    assert status == "optimal"
    restored = postsolve.restore(Point(*point))
    assert_optimal(model, restored.values, restored.reduced_costs, restored.duals, tol)
    assert objective == pytest.approx(highs_solution(model)[1], rel=1e-7, abs=tol)
    return reduced


CASES = {
    "fixed and empty": model_of([1, 2, -1], [[1, 0, 0], [0, 0, 0]], -1, 5, [2, 0, 0], [2, 1, 4]),
    "singleton rows": model_of([1, -1], [[2, 0], [0, -4], [3, 0]], [2, -8, 1], INF, -INF),
    "forcing row": model_of([-1, -3, 2], [[1, 2, -1]], -INF, -1, 0, 1),
    "doubleton": model_of([1, 3], [[1, 2]], 4, 4, 0, [3, 5]),
    "free singleton": model_of([1, 2, 3], [[1, 1, 1]], 4, 4, [-INF, 0, 1]),
    "duplicate rows": model_of([1, 1], [[1, 1], [-2, -2]], [1, -INF], [INF, -6]),
}


@pytest.mark.parametrize("name", CASES)
def test_each_reduction_solves_its_own_example(name):
    assert len(check_round_trip(CASES[name]).cost) == 0


@pytest.mark.parametrize("quadratic", [False, True])
def test_postsolve_gives_an_optimal_primal_and_dual_point(quadratic):
    before = after = 0
    for seed in range(250):
        model = reducible(seed, quadratic)
        # HiGHS's active-set method gives up on a few singular Hessians.
        if all(solved(each)[0] == "optimal" for each in (model, presolve(model)[0])):
            before += len(model.cost)
            after += len(check_round_trip(model, 1e-5).cost)
    assert before > 1000
    assert after < 0.6 * before


def test_a_residual_stays_in_its_row_and_out_of_the_slack():
    matrix = [[1, -1, 1, 1], [1, 2, -1, 0], [1, 1, 3, 0]]
    model = model_of([1, -1, 1, 0], matrix, [0, 1, 1], [0, 9e7, 9e7], 0, [9e7, 9e7, 9e7, 1])
    _, postsolve = presolve(model)
    assert postsolve.columns.tolist() == [0, 1, 2]
    point = Point(np.array([1e7 + 1e-3, 1e7, 0.0]), np.zeros(3), np.zeros(len(postsolve.rows)))
    assert postsolve.restore(point).values[3] == 0.0


def steepest_ray(model):
    """Return the best direction of recession within the unit box."""
    sides = {k: np.where(np.isinf(getattr(model, k)), getattr(model, k), 0.0) for k in SIDES}
    sides |= {k: np.clip(sides[k], -1, 1) for k in SIDES[:2]}
    return highs_solution(replace(model, hessian=Triplets(), **sides))[2]


SIDES = ("lower", "upper", "row_lower", "row_upper")


def test_rays_hold_for_the_original():
    seen = {"proof": 0, "unbounded": 0}
    for seed in range(400):
        model = reducible(seed, solvable=False)
        reduced, postsolve = presolve(model)
        if postsolve.proof is not None:
            assert_proves_infeasible(model, postsolve.proof.duals)
            seen["proof"] += 1
            continue
        status = solved(reduced)[0]
        assert status == highs_solution(model)[0]
        if status == "unbounded":
            ray = steepest_ray(reduced)
            point = Point(ray, 0 * ray, np.zeros(len(reduced.row_lower)), affine=0.0)
            assert_proves_unbounded(model, postsolve.restore(point).values)
            seen["unbounded"] += 1
    assert min(seen.values()) > 20


def test_groups_keep_entries_within_their_blocks():
    matrix = [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1], [1, 0, 0, -1, 0, 0]]
    model = model_of([1, 2, 4, 3, 1, 2], matrix, [2, 3, 0], [4, 5, 0], 0, 2)
    columns, rows = np.array([0, 0, 0, 1, 1, 1]), np.array([0, 1, -1])
    assert 2 not in presolve(model)[1].rows
    assert 2 in presolve(model, Limits((columns, rows)))[1].rows


@pytest.mark.parametrize("name", ["netlib/stocfor2", "kennington/pds-02", "kennington/ken-07"])
def test_public_problems_shrink_and_come_back(data, name):
    model = read_mps(data / "mps" / f"{name}.mps.gz")
    assert len(check_round_trip(model, 1e-4).row_lower) < 0.7 * len(model.row_lower)
