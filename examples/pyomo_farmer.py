"""Birge and Louveaux's farmer, as one Pyomo model per harvest.

mpirun -n 3 python examples/pyomo_farmer.py
"""

import pyomo.environ as pyo

import thevopt.adapters.pyomo  # noqa: F401  (registers the solver)

HARVESTS = {"poor": 0.8, "fair": 1.0, "rich": 1.2}
CROPS = ["wheat", "corn", "beets"]
PLANTING = {"wheat": 150, "corn": 230, "beets": 260}
TONS_PER_ACRE = {"wheat": 2.5, "corn": 3.0, "beets": 20.0}
FEED = {"wheat": 200, "corn": 240, "beets": 0}
SELLING = {"wheat": 170, "corn": 150, "beets": 36}
BUYING = {"wheat": 238, "corn": 210}
BEET_QUOTA, BEYOND_QUOTA = 6000, 10


def farm(harvest):
    model = pyo.ConcreteModel(harvest)
    model.acres = pyo.Var(CROPS, within=pyo.NonNegativeReals)
    model.sold = pyo.Var(CROPS, within=pyo.NonNegativeReals)
    model.bought = pyo.Var(list(BUYING), within=pyo.NonNegativeReals)
    model.dumped = pyo.Var(within=pyo.NonNegativeReals)
    model.sold["beets"].setub(BEET_QUOTA)
    model.land = pyo.Constraint(expr=sum(model.acres.values()) <= 500)

    @model.Constraint(CROPS)
    def balance(model, crop):
        grown = HARVESTS[harvest] * TONS_PER_ACRE[crop] * model.acres[crop]
        traded = model.bought[crop] if crop in BUYING else -model.dumped
        return grown + traded - model.sold[crop] >= FEED[crop]

    income = pyo.sum_product(SELLING, model.sold) + BEYOND_QUOTA * model.dumped
    outlay = pyo.sum_product(PLANTING, model.acres) + pyo.sum_product(BUYING, model.bought)
    model.profit = pyo.Objective(expr=income - outlay, sense=pyo.maximize)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


if __name__ == "__main__":
    solver = pyo.SolverFactory("thevopt")
    pyo.assert_optimal_termination(solver.solve(farm, scenarios=HARVESTS, first_stage=["acres"]))
    for harvest, model in solver.models.items():
        acres = ", ".join(f"{model.acres[crop].value:.0f} acres of {crop}" for crop in CROPS)
        print(f"a {harvest} harvest on {acres} earns {pyo.value(model.profit):,.0f}")
