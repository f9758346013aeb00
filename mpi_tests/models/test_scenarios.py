"""Solving stochastic programs, and what the uncertainty is worth."""

import highspy
import pytest

import thevopt
from mpi_tests.harness.references import reference_rows
from mpi_tests.models.smps_cases import CORE, THREE, write
from thevopt.models.scenario_example import write_example

pytestmark = pytest.mark.filterwarnings("ignore::thevopt.InputWarning")
ROWS = reference_rows("smps")


def check(row):
    if row.status == "refused":
        with pytest.raises(thevopt.InputError, match=r"CHANCE|--sample"):
            thevopt.read(*row.files, **row.options)
        return
    result = thevopt.solve(thevopt.read(*row.files, **row.options))
    assert result.status == row.status
    assert result.objective == pytest.approx(row.objective, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("row", ROWS[0::3] + reference_rows("smps", "sample"))
def test_public_problems_on_one_rank(row):
    check(row)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("row", ROWS[2::3])
def test_public_problems_on_two_ranks(row):
    check(row)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("row", ROWS[1::3])
def test_public_problems_on_three_ranks(row):
    check(row)


def newsvendor(folder, comm, stoch, sense=1):
    """Buy at 1 up to 10 papers, sell at 3 what is asked for, and give the rest away."""
    core = f"""\
NAME NEWS
OBJSENSE {"MIN" if sense > 0 else "MAX"}
ROWS
 N COST
 L SPACE
 L DEMAND
 L STOCK
COLUMNS
 BUY COST {sense} SPACE 1
 BUY STOCK -1
 SELL COST {-3 * sense} DEMAND 1
 SELL STOCK 1
RHS
 B SPACE 10
ENDATA"""
    return write(folder, comm, stoch, core=core)


TWO_DAYS = "INDEP DISCRETE\n B DEMAND 2 0.5\n B DEMAND 8 0.5"


@pytest.mark.ranks(3)
def test_more_ranks_than_scenarios(shared_path, comm):
    result = thevopt.solve(thevopt.read(*newsvendor(shared_path, comm, TWO_DAYS)))
    assert (result.status, result.blocks, result.details["scenarios"]) == ("optimal", 2, 2)
    assert result.objective == pytest.approx(8 - 3 * 5)
    assert result.details["first_stage"] == pytest.approx({"BUY": 8.0})


@pytest.mark.ranks(2)
def test_a_sample_of_a_continuous_demand_nears_the_closed_form(shared_path, comm):
    paths = newsvendor(shared_path, comm, "INDEP UNIFORM\n B DEMAND 0 9")
    result = thevopt.solve(thevopt.read(*paths, sample=5000, seed=3))
    # The best order is the 2/3 quantile, and sells 6 - 36/18 papers on average.
    assert result.details["first_stage"]["BUY"] == pytest.approx(6.0, abs=0.2)
    assert result.objective == pytest.approx(6 - 3 * 4, abs=0.25)


@pytest.mark.ranks(1, 2)
def test_a_scenario_of_probability_zero_still_constrains(shared_path, comm):
    stoch = "SCENARIOS\n SC A ROOT 1 T2\n B DEMAND 2\n SC Z ROOT 0 T2\n B DEMAND 9\n LO BND SELL 7"
    result = thevopt.solve(thevopt.read(*newsvendor(shared_path, comm, stoch)))
    assert (result.status, result.objective) == ("optimal", pytest.approx(7 - 3 * 2))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    "bounds", ["LO BND SELL 11", "LO BND SELL 3\n UP BND SELL 1"], ids=["reach", "crossed"]
)
def test_one_impossible_scenario_makes_the_problem_infeasible(shared_path, comm, bounds):
    stoch = f"SCENARIOS\n SC A ROOT .5 T2\n B DEMAND 2\n SC Z ROOT .5 T2\n B DEMAND 20\n {bounds}"
    assert thevopt.solve(thevopt.read(*newsvendor(shared_path, comm, stoch))).status == "infeasible"


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("sense", [1, -1])
def test_the_value_of_the_stochastic_solution_and_of_foresight(shared_path, comm, sense):
    problem = thevopt.read(*newsvendor(shared_path, comm, TWO_DAYS, sense))
    found = thevopt.solve(problem, evaluate=True).details["evaluation"]
    # The mean demand is 5. Who buys 5 sells 2 or 5, and who knows the demand earns 2 on each.
    costs = {"rp": -7.0, "ev": -10.0, "eev": 5 - 3 * 3.5, "ws": -10.0}
    expected = {key: sense * cost for key, cost in costs.items()} | {"vss": 1.5, "evpi": 3.0}
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-6)
    assert found["ev_first_stage"] == pytest.approx({"BUY": 5.0})


@pytest.mark.ranks(1, 2)
def test_the_solution_for_the_mean_may_be_infeasible(shared_path, comm):
    stoch = "BLOCKS\n" + "".join(f" BL D T2 .5\n B DEMAND {d}\n LO BND SELL {d}\n" for d in (2, 8))
    result = thevopt.solve(thevopt.read(*newsvendor(shared_path, comm, stoch)), evaluate=True)
    found = result.details["evaluation"]
    assert (result.status, found["eev_status"]) == ("optimal", "infeasible")
    assert (found["eev"], found["vss"], found["evpi"]) == (None, None, pytest.approx(3.0))


def test_only_two_stages_can_be_evaluated(shared_path, comm):
    paths = write(shared_path, comm, "INDEP DISCRETE\n B LATER 1 1", THREE, CORE)
    with pytest.raises(thevopt.InputError, match="this one has 3 stages"):
        thevopt.solve(thevopt.read(*paths), evaluate=True)


@pytest.mark.parametrize(
    "quadratic",
    ["", "QUADOBJ\n GAS1_0 GAS1_0 1\n GAS1_0 BURN1_2 -0.5\n BURN1_2 BURN1_2 1\n"],
    ids=["lp", "qp"],
)
def test_the_generated_example_agrees_with_highs(tmp_path, run, quadratic):
    files = write_example(tmp_path / "plant", scenarios=12, stages=3, regions=3)
    files.core.write_text(files.core.read_text().replace("ENDATA", quadratic + "ENDATA"))
    assert run("convert", files.stoch, "-o", tmp_path / "whole.mps").returncode == 0
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "whole.mps"))
    highs.run()
    result = thevopt.solve(thevopt.read(*files))
    assert result.objective == pytest.approx(highs.getInfo().objective_function_value, rel=1e-7)


def test_a_plan_on_the_edge_of_feasibility_has_its_cost(shared_path, comm):
    # Every scenario needs 7 papers, so the plan for the mean data buys exactly those.
    stoch = "INDEP DISCRETE\n B DEMAND 7 1\n LO BND SELL 7 1\n SELL COST -2 .5\n SELL COST 2 .5"
    problem = thevopt.read(*newsvendor(shared_path, comm, stoch))
    found = thevopt.solve(problem, evaluate=True).details["evaluation"]
    assert (found["eev_status"], found["eev"]) == ("optimal", pytest.approx(7.0))
