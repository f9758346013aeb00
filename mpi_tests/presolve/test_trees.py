"""Presolve of whole batches, against HiGHS on the assembled problem."""

import numpy as np
import pytest
import scipy.sparse as sp

import thevopt
from mpi_tests.models.linear_cases import highs_solution, matrices, model_of, reducible
from thevopt.methods.convex import solve_convex
from thevopt.methods.monitor import Monitor
from thevopt.presolve import trees
from thevopt.problem.options import Options

SCENARIOS = 4


@pytest.fixture(autouse=True)
def always(monkeypatch):
    monkeypatch.setattr(trees, "LEAST_UNKNOWNS", 0)
    monkeypatch.setattr(trees, "LEAST_SAVING", 0.0)


def two_stage(seed):
    """Return a problem whose blocks differ in every kind of datum, and its assembled form."""
    rng = np.random.default_rng(seed)
    core = reducible(seed)
    matrix = matrices(core)[0].toarray()
    m, n = matrix.shape
    coupling, contribution = (1.0 * (rng.random(s) < 0.15) for s in ((m, 2), (1, n)))
    rows, columns, entries = (rng.random(s) < p for s, p in ((m, 0.3), (n, 0.1), ((m, n), 0.03)))
    blocks = []
    for weight in rng.uniform(0.1, 1.0, SCENARIOS):
        shift, wider = rows * rng.uniform(-0.1, 0.1, m), columns * rng.random(n)
        blocks.append(
            thevopt.Block(
                core.cost + 0.1 * wider[::-1],
                matrix=matrix * (1 + 0.05 * entries * rng.random()),
                row_lower=core.row_lower + shift,
                row_upper=core.row_upper + shift,
                lower=core.lower - wider,
                upper=core.upper,
                coupling=coupling,
                contribution=contribution,
                weight=weight,
            )
        )
    root = thevopt.Block([1, -1], matrix=[[1, 1]], row_upper=20, lower=-1, upper=1)

    def chain(name):
        return np.concatenate([np.ravel(getattr(block, name)) for block in blocks])

    inner = sp.block_diag([block.matrix for block in blocks]).toarray()
    whole = model_of(
        np.concatenate([root.cost, *(block.weight * block.cost for block in blocks)]),
        np.block(
            [
                [np.ones((1, 2)), np.tile(contribution, SCENARIOS)],
                [np.tile(coupling, (SCENARIOS, 1)), inner],
            ]
        ),
        np.r_[-np.inf, chain("row_lower")],
        np.r_[20, chain("row_upper")],
        np.r_[-1, -1, chain("lower")],
        np.r_[1, 1, chain("upper")],
    )
    return thevopt.Problem(root, blocks), whole


def solved(problem, comm):
    notes = []
    tree = problem._distribute(comm)
    result = trees.solve_presolved(solve_convex, tree, Options(), Monitor(comm, note=notes.append))
    return tree, result, comm.any(any("solving the original" in note for note in notes))


@pytest.mark.ranks(1, 2)
def test_reductions_hold_for_every_block(comm):
    shrunk = repeated = 0
    for seed in range(100 * comm.size, 100 * comm.size + 50 // comm.size):
        problem, whole = two_stage(seed)
        _, result, again = solved(problem, comm)
        status, objective, *_ = highs_solution(whole)
        assert result.status == status, seed
        if status == "optimal":
            assert result.objective == pytest.approx(objective, rel=1e-6, abs=1e-6)
            shrunk += result.details.get("presolved_variables", np.inf) < len(whole.cost)
            repeated += again
    assert (shrunk >= 5, repeated) == (True, 0)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("name", ["stormg2-8", "pltexpa3-6"])
def test_scenario_trees_shrink_and_keep_their_optimum(name, reference, comm):
    row = reference(name)
    tree, result, again = solved(thevopt.read(*row.files), comm)
    assert (result.status, again) == ("optimal", False)
    assert result.objective == pytest.approx(row.objective, rel=1e-6)
    assert result.details["presolved_variables"] < 0.9 * tree.sizes.variables
    assert [part.batch for part in result._solution] == tree.batches
