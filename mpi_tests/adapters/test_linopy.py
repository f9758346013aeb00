"""The linopy call, beside HiGHS through linopy."""

import numpy as np
import pytest

from thevopt import InputError
from thevopt.adapters.linopy import solve

linopy = pytest.importorskip("linopy")
pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("ignore:.*absent slots")


def dispatch(sense="min", peak=9.0):
    """Plants that are sized and then run, one of which is out for some hours."""
    hours, plants = pd.RangeIndex(8, name="hour"), pd.Index(["coal", "gas", "oil"], name="plant")
    running = xr.DataArray(np.ones((8, 3), bool), [hours, plants])
    running[2:4, 0] = False
    model = linopy.Model()
    size = model.add_variables(0, xr.DataArray([3.3, 4.4, 5.5], [plants]), name="size")
    output = model.add_variables(0, coords=[hours, plants], name="output", mask=running)
    spare = model.add_variables(-1, 2, name="spare")
    demand = xr.DataArray(np.linspace(1.0, peak, 8), [hours])
    model.add_constraints(output.sum("plant") == demand, name="demand")
    model.add_constraints(size - output >= 0, name="capacity", mask=running)
    model.add_constraints(spare + spare <= 1, name="twice")
    building, fuel = (xr.DataArray(v, [plants]) for v in ([7.1, 3.2, 0.9], [1.0, 2.1, 4.3]))
    cost = (building * size).sum() + (fuel * output).sum() - spare
    model.add_objective(cost if sense == "min" else -cost, sense=sense)
    return model


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("sense", ["min", "max"])
def test_values_and_duals_are_those_of_highs(sense):
    ours, theirs = dispatch(sense), dispatch(sense)
    result = solve(ours, blocks=2)
    theirs.solve("highs", output_flag=False)
    assert (result.status, ours.status, ours.termination_condition) == ("optimal", "ok", "optimal")
    assert ours.objective.value == pytest.approx(theirs.objective.value)
    xr.testing.assert_allclose(ours.solution, theirs.solution, atol=1e-5)
    xr.testing.assert_allclose(ours.dual, theirs.dual, atol=1e-5)


def test_a_quadratic_objective():
    model = linopy.Model()
    x, y = model.add_variables(name="x"), model.add_variables(name="y")
    model.add_constraints(x + y >= 5, name="sum")
    model.add_objective(2 * x * x - 2 * x * y + y * y - 2 * x)
    solve(model)
    # On the line the objective is (x - 1)^2 + (2x - 5)^2 - 1, least at x = 2.2.
    found = x.solution, y.solution, model.constraints["sum"].dual, model.objective.value
    assert list(map(float, found)) == pytest.approx([2.2, 2.8, 1.2, 0.8])


def test_infeasible_and_integer_models():
    model = dispatch(peak=20.0)
    assert solve(model).status == model.termination_condition == "infeasible"
    model = dispatch()
    model.add_variables(0, 3, coords=[pd.Index(["a"], name="unit")], name="on", integer=True)
    with pytest.raises(InputError, match=r"'on\[a\]' is integer"):
        solve(model)
    assert solve(model, relax_integers=True).status == "optimal"
