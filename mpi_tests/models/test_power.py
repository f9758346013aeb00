"""Optimal power flows: public cases, each feature of the format, and the results."""

import csv
import itertools
import warnings

import numpy as np
import pytest

import thevopt
from mpi_tests.harness.references import reference_rows
from mpi_tests.kkt.systems import need_petsc
from mpi_tests.models.power_cases import BRANCH, BUS, COST, GEN, assert_solved, case_text, tables


@pytest.fixture
def solved(comm, shared_path):
    """Solve some tables, check the written solution if there is one, and return both."""
    numbers = itertools.count()

    def solve(case=None, start=None, **options):
        source, target = (shared_path / f"{kind}{next(numbers)}.m" for kind in ("case", "solved"))
        if comm.rank == 0:
            source.write_text(case_text(case))
        comm.share(None)
        result = thevopt.solve(thevopt.read(source, **options), start=start)
        thevopt.write_solution(result, target)
        optimal = result.status == "optimal"
        return result, assert_solved(target, result.objective) if optimal else None

    return solve


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("row", reference_rows("opf"))
def test_public_cases_reach_their_objective_within_all_limits(comm, shared_path, row):
    with warnings.catch_warnings(action="ignore", category=thevopt.InputWarning):
        result = thevopt.solve(thevopt.read(*row.files))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(row.objective, rel=1e-4)
    assert result.blocks >= comm.size or result.variables <= 20
    thevopt.write_solution(result, shared_path / "solved.m")
    if comm.rank == 0:
        assert_solved(shared_path / "solved.m", result.objective)


@pytest.mark.ranks(1, 3)
def test_the_areas_do_not_change_the_answer(comm, solved):
    whole, written = solved(blocks=1)
    assert (whole.blocks, whole.ports) == (1, 0)
    for options in ({}, {"blocks": 2}, {"blocks": 50}, {"areas": [7, 7, 8, 8, 9, 9]}):
        result, case = solved(**options)
        assert result.objective == pytest.approx(whole.objective, rel=1e-7)
        assert case["bus"] == pytest.approx(written["bus"], abs=1e-3)


@pytest.mark.ranks(2)
def test_details_have_the_tie_lines_and_the_areas_exports(comm, solved):
    result, case = solved()
    found = result.details["power_flow"]
    assert found["tie_lines"]["branch"] == [4, 5]
    assert found["tie_lines"]["p_from_mw"] == pytest.approx(case["branch"][3:5, 13], abs=1e-5)
    assert found["areas"]["export_mw"][0] == pytest.approx(case["branch"][3:5, 13].sum())
    assert found["areas"]["load_mw"] == [130.0, 150.0]
    assert found["buses"]["price_per_mwh"] == pytest.approx(case["bus"][:, 13], abs=1e-5)
    limit = next(each for each in found["binding_limits"] if each["unit"] == "MVA")
    assert (limit["where"], limit["bound"]) == ("branch 2 (10-35)", 90.0)


@pytest.mark.parametrize(
    ("table", "row", "column", "step", "prices"),
    [
        ("bus", 3, 2, 0.01, {13: 1}),
        ("bus", 3, 3, 0.01, {14: 1}),
        ("bus", 1, 11, 1e-4, {15: -1}),
        ("gen", 1, 8, 0.01, {21: -1}),
        ("branch", 1, 5, 0.01, {17: -1, 18: -1}),
        ("branch", 3, 12, 1e-3, {20: -1}),
    ],
)
def test_prices_are_the_derivatives_of_the_cost(solved, table, row, column, step, prices):
    def cost(change):
        case = tables()
        case["branch"][3, 12] = 1.0 if column == 12 else 30.0
        case["gen"][1, 8] = 30.0 if table == "gen" else 80.0
        case["bus"][1, 11] = 1.0
        case[table][row, column] += change
        return solved(case)

    slope = (cost(step)[0].objective - cost(-step)[0].objective) / (2 * step)
    written = cost(0.0)[1][table][row]
    assert abs(slope) > 0.01
    assert sum(sign * written[at] for at, sign in prices.items()) == pytest.approx(slope, rel=5e-3)


def test_the_solution_file_is_in_engineering_units(solved, shared_path):
    result, case = solved()
    thevopt.write_solution(result, shared_path / "solution.csv")
    with open(shared_path / "solution.csv", newline="") as table:
        rows = {row["name"]: row for row in csv.DictReader(table)}
    assert float(rows["Pg[1]"]["value"]) == pytest.approx(case["gen"][0, 1])
    assert float(rows["Va[60]"]["value"]) == pytest.approx(case["bus"][5, 8])
    assert float(rows["P[41]"]["dual"]) == pytest.approx(case["bus"][3, 13])
    assert float(rows["Sf[3]"]["value"]) == pytest.approx(np.hypot(*case["branch"][2, 13:15]))


@pytest.mark.ranks(1, 2)
def test_what_is_out_of_service_changes_nothing(comm, solved):
    isolated = [99, 4, 500, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]
    free, unlimited = [2, 0, 0, 3, 0, 0, 0], [0.01, 0.05, 0, 0, 0, 0, 0, 0]
    case = tables(
        bus=[isolated, *BUS[::-1]],
        gen=[*GEN, [99, 5, 0, 9, -9, 1, 100, 1, 900, 0], [41, 5, 0, 9, -9, 1, 100, 0, 900, 0]],
        gencost=[*COST, free, free],
        branch=[*BRANCH, [99, 41, *unlimited, 1, 0, 0], [10, 60, *unlimited, 0, 0, 0]],
    )
    result, written = solved(case)
    assert result.objective == pytest.approx(solved()[0].objective)
    assert not written["gen"][3:, 1].any() and not written["branch"][7:, 13:17].any()


@pytest.mark.ranks(1, 2)
def test_islands_are_solved_together_even_without_a_reference_bus(comm, solved):
    one, other = tables(), tables()
    other["bus"][:, 0] += 100
    other["bus"][0, 1] = 2
    other["gen"][:, 0] += 100
    other["branch"][:, :2] += 100
    both = {name: np.vstack([one[name], other[name]]) for name in one}
    assert solved(both)[0].objective == pytest.approx(2 * solved()[0].objective)


def test_a_dead_island_is_left_out_and_a_starved_one_is_named(solved):
    lonely = [99, 1, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]
    with pytest.warns(thevopt.InputWarning, match="no generator and no load: bus 99"):
        assert solved(tables(bus=[*BUS, lonely]))[0].status == "optimal"
    lonely[2] = 7.0
    with pytest.warns(
        thevopt.InputWarning, match="no generator in service in the island of bus 99"
    ):
        result, _ = solved(tables(bus=[*BUS, lonely]))
    worst = result.details["power_flow"]["violations"][0]
    assert result.status == "infeasible"
    assert (worst["where"], worst["violation"]) == ("bus 99", pytest.approx(7.0))


def test_infinite_limits_and_a_reference_angle(solved):
    case = tables()
    case["gen"][0, [3, 4, 8]] = np.inf, -np.inf, np.inf
    case["branch"][0, 5] = np.inf
    case["bus"][0, 8] = 25.0
    result, written = solved(case)
    assert result.objective == pytest.approx(solved()[0].objective)
    assert written["bus"][0, 8] == pytest.approx(25.0)


def test_costs_of_every_kind(solved):
    """The check of the written solution recomputes each cost."""
    lines = [
        [2, 0, 0, 2, 12, 100, 0, 0, 0, 0],
        [2, 0, 0, 2, 20, 0, 9, 9, 9, 9],
        [2, 0, 0, 1, 7, *[0] * 5],
    ]
    pieces = [[1, 0, 0, 3, 0, 100, 10, 220, 20, 340], [1, 0, 0, 2, 0, 0, 1, 20, 0, 0], lines[2]]
    assert solved(tables(gencost=pieces))[0].objective == pytest.approx(
        solved(tables(gencost=lines))[0].objective
    )
    cubic = [2, 0, 0, 4, 1e-3, 0.01, 5, 0, 0, 0]
    absolute = [1, 0, 0, 3, -10, 300, 0, 0, 10, 300]
    _, case = solved(tables(gencost=[cubic, *pieces[1:], lines[2], absolute, lines[2]]))
    assert case["gen"][1, 2] == pytest.approx(0.0, abs=1e-4)
    output = case["gen"][0, 1]
    assert case["bus"][0, 13] + case["gen"][0, 22] == pytest.approx(
        3e-3 * output**2 + 0.02 * output + 5
    )


def test_a_dispatchable_load_keeps_its_power_factor(solved):
    load, value = [41, 0, 0, 0, -20, 1, 100, 1, 0, -50], [2, 0, 0, 3, 0.5, 60, 0]
    _, case = solved(tables(gen=[*GEN, load], gencost=[*COST, value]))
    assert -49.0 < case["gen"][3, 1] < -1.0
    assert case["gen"][3, 2] == pytest.approx(0.4 * case["gen"][3, 1])


def test_a_capability_curve_bounds_the_reactive_output(solved):
    gen = np.pad(np.array(GEN, float), ((0, 0), (0, 11)))
    gen[2, 10:16] = 0, 200, -100, 20, -50, -10
    _, case = solved(tables(gen=gen))
    assert solved()[1]["gen"][2, 2] > 20.0
    assert case["gen"][2, 2] == pytest.approx(20 - 0.15 * case["gen"][2, 1], abs=1e-4)


@pytest.mark.ranks(1, 2)
def test_dc_lines_are_left_out_unless_asked_for(comm, solved):
    case = tables(dcline=[[10, 60, 1, 0, 0, 0, 0, 1, 1, 0, 25, -5, 5, -5, 5, 1.0, 0.02]])
    with (
        pytest.warns(thevopt.InputWarning, match="--dc-lines")
        if not comm.rank
        else warnings.catch_warnings(action="ignore")
    ):
        without, _ = solved(case)
    result, written = solved(case, dc_lines=True)
    assert without.objective == pytest.approx(solved()[0].objective)
    assert result.objective < without.objective - 100.0
    assert written["dcline"][0, 3:5] == pytest.approx([25.0, 25.0 * 0.98 - 1.0], abs=1e-4)


@pytest.mark.ranks(1, 2)
def test_an_infeasible_case_names_the_bottleneck(comm, solved):
    case = tables()
    case["branch"][6, 5] = 40.0
    result, _ = solved(case)
    found = result.details["power_flow"]
    assert result.status == "infeasible"
    assert found["violations"][0]["where"] in ("bus 60", "branch 7 (57-60)")
    assert found["violations"][0]["violation"] == pytest.approx(22.0, abs=4.0)
    assert "violated most" in result._tables[0].title


@pytest.mark.ranks(1, 2)
def test_a_solution_starts_the_next_hour(comm, solved):
    later = tables()
    later["bus"][:, 2:4] *= 1.02
    cold, warm = solved(later)[0], solved(later, start=solved()[0])[0]
    assert warm.objective == pytest.approx(cold.objective)
    assert warm.iterations < cold.iterations


@pytest.mark.ranks(2)
def test_gmres_without_inertia_reaches_the_same_dispatch(comm, solved, shared_path):
    need_petsc(comm)
    direct, _ = solved()
    result = thevopt.solve(thevopt.read(shared_path / "case0.m"), kkt="gmres")
    assert (result.status, result.kkt) == ("optimal", "gmres")
    assert result.objective == pytest.approx(direct.objective)


def test_piecewise_costs_in_a_small_currency(solved):
    pieces = np.array(
        [[1, 0, 0, 3, 0, 0, 40, 40 * price, 250, 300 * price] for price in (9, 20, 35)]
    )
    usual, _ = solved(tables(gencost=pieces))
    result, _ = solved(tables(gencost=pieces * [1, 1, 1, 1, *[1, 1e7] * 3]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(1e7 * usual.objective)
