"""Whole linear and quadratic programs, from the file to the solution."""

import csv
import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest

import thevopt
from mpi_tests.harness.references import reference_rows
from mpi_tests.models.linear_cases import (
    angular,
    assert_optimal,
    assert_proves_infeasible,
    assert_proves_unbounded,
    highs_solution,
    model_of,
    quiet_highs,
    reducible,
    shuffled,
    staircase,
)
from thevopt.errors import InputError
from thevopt.formats.mps import read_mps
from thevopt.methods.convex import solver
from thevopt.models.export import write_mps
from thevopt.models.linear import LinearProblem
from thevopt.models.linear_answer import in_order
from thevopt.models.linear_plan import negated
from thevopt.partition import detection
from thevopt.presolve import substitution

pytestmark = pytest.mark.filterwarnings("ignore::thevopt.errors.InputWarning")
INF = np.inf
ROWS = [*reference_rows("mps"), *reference_rows("qp")]


def solve(model, comm, options=None, **keywords):
    problem = LinearProblem(model, comm, **keywords)
    result = thevopt.solve(problem, comm=comm, **(options or {}))
    return result, problem.in_model_order(result)


def assert_solved(model, result, point):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(highs_solution(model)[1], rel=1e-6, abs=1e-6)
    assert_optimal(model, point.values, point.reduced_costs, point.duals, 1e-5)


def written(comm, path, text):
    if comm.rank == 0:
        path.write_text(text)
    comm.sum(0)
    return path


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("row", ROWS)
def test_public_problems(row, comm):
    """Each rank count runs the default settings, and two ranks also four blocks."""
    four = {name: value for name, value in row.options.items() if name != "dec"} | {"blocks": 4}
    for options in [row.options, four][: comm.size]:
        result = thevopt.solve(thevopt.read(*row.files, **options))
        assert result.status == row.status
        if row.objective is None:
            assert result.details["certificate"]["constraints"]
            assert_proves_infeasible(
                read_mps(row.files[0]), in_order(result, result._ray, True).duals
            )
        else:
            assert result.objective == pytest.approx(row.objective, rel=1e-6)
            assert options is not four or result.blocks == min(4, result.variables)


@pytest.mark.parametrize("name", ["stormg2-125", "4node-256"])
def test_a_shuffled_deterministic_equivalent_gets_its_ports_back(name, reference, comm, tmp_path):
    row = reference(name)
    tree = thevopt.read(*row.files)._distribute(comm)
    write_mps(tree, tmp_path / "whole.mps")
    result, _ = solve(shuffled(read_mps(tmp_path / "whole.mps")), comm)
    assert (result.status, result.objective) == ("optimal", pytest.approx(row.objective, rel=1e-6))
    assert 0 < result.ports <= 1.5 * tree.sizes.ports
    assert result.blocks > 100


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("presolve", [False, True])
def test_duals_have_the_signs_of_highs(comm, maximize, presolve):
    model = replace(shuffled(angular(12, 3, 2, seed=1)), maximize=maximize)
    result, point = solve(model, comm, presolve=presolve)
    assert_solved(model, result, point)
    _, _, values, reduced_costs, duals = highs_solution(model)
    np.testing.assert_allclose(point.values, values, atol=1e-4)
    np.testing.assert_allclose(point.reduced_costs, reduced_costs, atol=1e-4)
    np.testing.assert_allclose(point.duals, duals, atol=1e-4)


@pytest.mark.ranks(1, 3)
def test_random_models_get_the_status_of_highs_and_its_proof(comm):
    seen = set()
    for seed in range(1000 * comm.size, 1000 * comm.size + 90 // comm.size):
        model = reducible(seed, solvable=seed % 3 == 0)
        model = replace(negated(model), maximize=True) if seed % 2 else model
        result, point = solve(model, comm, blocks=[None, 2, None, 3, None][seed % 5])
        ray = in_order(result, result._ray, everywhere=True)
        assert result.status == highs_solution(model)[0], seed
        seen.add(result.status)
        if result.status == "optimal":
            assert_solved(model, result, point)
        elif result.status == "infeasible":
            assert_proves_infeasible(model, ray.duals)
        else:
            assert_proves_unbounded(model, ray.values)
    assert seen == {"optimal", "infeasible", "unbounded"}


@pytest.mark.ranks(2)
def test_quadratic_terms_may_cross_the_cut(comm):
    model = staircase(20)
    chain = np.diff(np.eye(len(model.cost)), axis=0)
    model = replace(
        model, hessian=model_of([], np.zeros((0, 0)), 0, 0, hessian=chain.T @ chain).hessian
    )
    assert_solved(model, *solve(model, comm, blocks=3))


@pytest.mark.ranks(5)
def test_nested_blocks(comm, monkeypatch):
    monkeypatch.setattr(detection, "LARGE_MASTER", 4)
    model = shuffled(staircase(100))
    result, point = solve(model, comm)
    assert_solved(model, result, point)
    assert result.blocks > 5


CONFLICT = """min
 x + y + z + w
st
 demand: x + y + z >= 10
 idle: x - w + z <= 50
 mill: x + 2 y <= 4
 press: z - y + x <= 3
 dock: 3 z + y <= 9
end
"""


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("presolve", [False, True])
def test_a_certificate_names_the_conflict(comm, shared_path, presolve):
    path = written(comm, shared_path / "conflict.lp", CONFLICT)
    result = thevopt.solve(thevopt.read(path, presolve=presolve))
    named = [each["name"] for each in result.details["certificate"]["constraints"]]
    assert result.status == "infeasible"
    assert {"demand", "mill"} <= set(named) <= {"demand", "mill", "press", "dock"}


@pytest.mark.ranks(2)
def test_supplies_that_almost_meet_the_demands_are_proved_not_to(comm, monkeypatch):
    """The method is kept from finding the ray itself, as on larger models of this kind."""
    monkeypatch.setattr(solver, "find_ray", lambda *_: None)
    matrix = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    sides = 1e5 * np.array([1, 2, 3, 2, 3, 1, 2, 2.00001])
    model = model_of(np.arange(16) % 3, matrix, sides, sides, maximize=True)
    result, _ = solve(model, comm, blocks=2)
    assert result.status == "infeasible"
    assert_proves_infeasible(model, in_order(result, result._ray, True).duals)


def test_a_huge_bound_is_dropped_unless_it_binds(comm):
    """Only differences are constrained, so all three variables can move up to their bounds."""
    matrix = [[1, -1, 0], [1, 1, -2], [1, -2, 1]]
    model = model_of([1, -1, 0], matrix, [0.3, -1, -1], [2, 1, 1], 0.0, 1e12)
    result, point = solve(model, comm)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.3))
    assert point.values.max() < 1e4
    result, _ = solve(replace(model, cost=np.array([1.0, -1.0, -1.0])), comm)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1e12))


def test_crossed_bounds_are_infeasible(comm):
    result, _ = solve(model_of([1, 1], [[1, 1]], 0, 4, [0, 3], [1, 2]), comm)
    assert result.status == "infeasible"
    assert "'x1' must be at least 3 and at most 2" in result.details["crossed_bounds"]


@pytest.mark.ranks(1, 2)
def test_a_nonconvex_program_gets_a_local_optimum_and_says_so(comm, shared_path, capsys):
    """On the edge x + y = 3 the objective is x^2 - 2 (3 - x)^2, which grows with x."""
    text = "min\n[ 2 x^2 - 4 y^2 ] / 2\nst\nx + y = 3\nbounds\nx <= 3\ny <= 2\nend\n"
    result = thevopt.solve(thevopt.read(written(comm, shared_path / "q.lp", text)), log=True)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-7.0))
    assert comm.rank or "local" in capsys.readouterr().out


def test_a_wrong_postsolve_is_never_called_optimal(comm, monkeypatch):
    monkeypatch.setattr(substitution._Substituted, "undo", lambda self, point: None)
    model = angular(3, 2, seed=2)
    model = replace(model, lower=np.full(30, -INF), upper=np.full(30, INF), cost=np.zeros(30))
    result, point = solve(model, comm)
    assert_solved(model, result, point)
    assert result.details["presolved_variables"] == 30


@pytest.mark.ranks(2)
def test_rank_0_lets_go_of_the_whole(comm):
    model = angular(8, 2)
    entries = weakref.ref(model.matrix.values)
    problem = LinearProblem(model, comm)
    del model
    alive = []
    gc.disable()
    result = thevopt.solve(
        problem, comm=comm, callback=lambda _: alive.append(entries() is not None)
    )
    gc.enable()
    assert (result.status, set(alive)) == ("optimal", {False})
    assert thevopt.solve(problem, comm=comm).objective == pytest.approx(result.objective)


@pytest.mark.ranks(2)
def test_a_result_starts_the_next_solve(comm):
    model = staircase(40)
    first, _ = solve(model, comm)
    changed = replace(model, cost=model.cost * np.linspace(1.0, 1.001, len(model.cost)))
    result, point = solve(changed, comm, {"start": first})
    assert_solved(changed, result, point)
    assert result.iterations < first.iterations
    with pytest.raises(InputError, match="another shape"):
        solve(staircase(5), comm, {"start": first})


@pytest.mark.ranks(2)
@pytest.mark.parametrize("name", ["e226", "forplan", "gap8_4", "QAFIRO"])
def test_highs_reads_what_is_written(name, reference, comm, shared_path):
    row = reference(name)
    write_mps(thevopt.read(*row.files, **row.options)._distribute(comm), shared_path / "out.mps")
    highs = quiet_highs()
    highs.readModel(str(shared_path / "out.mps"))
    highs.run()
    assert highs.getInfo().objective_function_value == pytest.approx(row.objective, rel=1e-6)


@pytest.mark.ranks(2)
def test_the_solution_file_and_the_dec_file_have_every_name(reference, comm, shared_path):
    row = reference("stocfor2")
    problem, model = thevopt.read(*row.files, blocks=3), read_mps(row.files[0])
    result = thevopt.solve(problem)
    thevopt.write_solution(result, shared_path / "out.csv")
    with open(shared_path / "out.csv", newline="") as stream:
        lines = {(line["kind"], line["name"]): line for line in csv.DictReader(stream)}
    assert len(lines) == len(model.cost) + len(model.row_lower)
    values = [float(lines["variable", name]["value"]) for name in model.variable_names]
    assert model.cost @ values == pytest.approx(row.objective, rel=1e-6)

    problem.write_dec(shared_path / "out.dec")
    assert set(model.constraint_names) < set((shared_path / "out.dec").read_text().split("\n"))
    again = thevopt.solve(thevopt.read(*row.files, shared_path / "out.dec"))
    assert (again.blocks, again.objective) == (3, pytest.approx(row.objective, rel=1e-6))
    assert again.ports <= 2 * result.ports


@pytest.mark.ranks(1, 2)
def test_mistakes_reach_every_rank(comm, shared_path):
    good = written(comm, shared_path / "good", "min\nx\nst\nc: x >= 1\nend\n")
    whole = written(comm, shared_path / "whole.lp", "min\nx\nst\nc: x >= 1\ngeneral\nx\nend\n")
    dec = written(comm, shared_path / "good.dec", "NBLOCKS 1\nBLOCK 1\nc\n")
    assert thevopt.solve(thevopt.read(good, dec)).objective == pytest.approx(1.0)
    for files, options, message in [
        ([whole], {}, r"whole.lp:6: .*--relax-integers"),
        ([good, whole], {}, "a second model"),
        ([dec], {}, "name its MPS or LP file too"),
        ([good, dec], {"blocks": 2}, "not both"),
        ([good], {"blocks": 0}, "--blocks"),
    ]:
        with pytest.raises(InputError, match=message):
            thevopt.read(*files, **options)
