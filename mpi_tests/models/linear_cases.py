"""Random linear models, HiGHS as their oracle, and dense checks of points and rays."""

from dataclasses import replace

import highspy
import numpy as np
import scipy.sparse as sp

from thevopt.formats.linear import LinearModel, Triplets


def triplets(matrix):
    entries = sp.coo_matrix(matrix)
    return Triplets(entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data * 1.0)


def model_of(cost, matrix, row_lower, row_upper, lower=0.0, upper=np.inf, hessian=None, **more):
    m, n = np.shape(matrix)
    return LinearModel(
        cost=np.array(cost, float),
        lower=np.zeros(n) + lower,
        upper=np.zeros(n) + upper,
        row_lower=np.zeros(m) + row_lower,
        row_upper=np.zeros(m) + row_upper,
        matrix=triplets(matrix),
        hessian=Triplets() if hessian is None else triplets(np.tril(hessian)),
        integer=np.zeros(n, bool),
        variable_names=[f"x{j}" for j in range(n)],
        constraint_names=[f"r{i}" for i in range(m)],
        **more,
    )


def sparse(entries, shape):
    return sp.csr_matrix((entries.values, (entries.rows, entries.columns)), shape=shape)


def matrices(model):
    m, n = len(model.row_lower), len(model.cost)
    triangle = sparse(model.hessian, (n, n))
    return sparse(model.matrix, (m, n)), triangle + sp.tril(triangle, -1).T


def around(rng, centre, tight):
    """Return bounds that hold `centre`: many of them touch it, and many are missing."""
    kinds = [0.0, 1.0, 3.0, np.inf], [tight, *[(1 - tight) / 3] * 3]
    below, above = (rng.choice(kinds[0], len(centre), p=kinds[1]) for _ in range(2))
    return centre - below, centre + above


def bounded_cost(rng, matrix, lower, upper, row_lower, row_upper):
    """Return a cost for which the dual is feasible."""

    def prices(low, high):
        drawn = rng.integers(-3, 4, len(low)) * (rng.random(len(low)) < 0.7)
        return np.clip(drawn, np.where(high < np.inf, -9, 0), np.where(low > -np.inf, 9, 0))

    return matrix.T @ prices(row_lower, row_upper) + prices(lower, upper)


def reducible(seed, quadratic=False, solvable=True):
    """Return a small model full of singletons, doubletons, duplicates and forcing rows."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 14, 2)
    matrix = rng.choice([-2.0, -1.0, 0.5, 1.0, 3.0], (m, n))
    matrix *= rng.random((m, n)) < rng.choice([1.0, 2.0, 3.0, 5.0], (m, 1)) / n
    for _ in range(rng.integers(3)):
        matrix[rng.integers(m)] = rng.choice([-2.0, 1.0]) * matrix[rng.integers(m)]
        matrix[:, rng.integers(n)] = rng.choice([-2.0, 1.0]) * matrix[:, rng.integers(n)]
    point = rng.integers(-2, 3, n) * 1.0
    lower, upper = around(rng, point, 0.35)
    row_lower, row_upper = around(rng, matrix @ point, 0.6)
    cost = bounded_cost(rng, matrix, lower, upper, row_lower, row_upper)
    if not solvable:
        shift = rng.integers(-4, 5, m) * (rng.random(m) < 0.2)
        row_lower, row_upper = row_lower + shift, row_upper + shift
        cost = cost + rng.integers(-2, 3, n) * (rng.random(n) < 0.3)
    factor = rng.integers(-1, 2, (3, n)) * (rng.random(n) < 0.4)
    hessian = factor.T @ factor if quadratic else None
    return model_of(cost, matrix, row_lower, row_upper, lower, upper, hessian, constant=1.5)


def angular(blocks, rows=0, columns=0, size=(6, 10), seed=0, same=False):
    """Return a solvable model of connected blocks, with dense linking rows and columns."""
    rng = np.random.default_rng(seed)

    def block():
        band = sum(np.eye(*size, k) for k in range(size[1] - size[0] + 1) if k != 2)
        return (band + (rng.random(size) < 1.0 / size[1])) > 0

    patterns = [block()] * blocks if same else [block() for _ in range(blocks)]
    inner = sp.block_diag(patterns) * 1.0
    right = np.tile(np.eye(size[0], columns), (blocks, 1))
    below = np.tile(np.eye(rows, size[1]), blocks)
    matrix = sp.bmat([[inner, right], [below, np.zeros((rows, columns))]]).tocsr()
    matrix.eliminate_zeros()
    matrix.data = rng.uniform(0.5, 2.0, matrix.nnz) * rng.choice([-1, 1], matrix.nnz)
    sides = matrix @ rng.uniform(1.0, 2.0, matrix.shape[1])
    slack = 0.5 * (np.arange(len(sides)) % size[0] % 2)
    return model_of(rng.normal(size=matrix.shape[1]), matrix, sides - slack, sides, 0.0, 3.0)


def staircase(periods, width=3, seed=0):
    """Return an inventory model whose rows are named by product and period."""
    rng = np.random.default_rng(seed)
    stock = sp.kron(sp.eye(periods, k=-1) - sp.eye(periods), sp.eye(width))
    make = sp.eye(periods * width)
    trade = sp.kron(sp.eye(periods), np.eye(width) - 0.9 * np.roll(np.eye(width), 1, 0))
    shared = sp.kron(sp.eye(periods), np.ones((1, width)))
    matrix = sp.bmat([[stock, make, trade], [None, shared, None]])
    demand = rng.uniform(1.0, 2.0, periods * width)
    low, high = np.r_[demand, np.zeros(periods)], np.r_[demand, np.full(periods, 2.0 * width)]
    model = model_of(rng.uniform(0.1, 2.0, matrix.shape[1]), matrix, low, high, 0.0, 4.0)
    names = [f"balance[{p},{t}]" for t in range(periods) for p in range(width)]
    return replace(model, constraint_names=names + [f"capacity[{t}]" for t in range(periods)])


def shuffled(model, seed=0):
    """Permute rows and columns, and replace the names."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.permutation(len(model.row_lower)), rng.permutation(len(model.cost))
    matrix = matrices(model)[0][rows][:, columns]
    sides = model.row_lower[rows], model.row_upper[rows], model.lower[columns], model.upper[columns]
    return model_of(model.cost[columns], matrix, *sides, constant=model.constant)


def quiet_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", 20.0)
    return highs


def highs_solution(model):
    """Return the status, the objective, and the values, reduced costs and duals."""
    highs, (matrix, hessian) = quiet_highs(), matrices(model)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("qp_iteration_limit", 10_000)
    n, m = len(model.cost), len(model.row_lower)
    highs.addVars(n, model.lower, model.upper)
    highs.changeColsCost(n, np.arange(n), model.cost)
    arrays = matrix.indptr[:-1], matrix.indices, matrix.data
    highs.addRows(m, model.row_lower, model.row_upper, matrix.nnz, *arrays)
    if hessian.count_nonzero():
        lower = sp.tril(hessian).tocsc()
        highs.passHessian(n, lower.nnz, 1, lower.indptr[:-1], lower.indices, lower.data)
    if model.maximize:
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    highs.run()
    status, found = highs.modelStatusToString(highs.getModelStatus()).lower(), highs.getSolution()
    point = [np.array(a, float) for a in (found.col_value, found.col_dual, found.row_dual)]
    return status, highs.getInfo().objective_function_value + model.constant, *point


def assert_optimal(model, values, reduced_costs, duals, tol=1e-6):
    """Check feasibility, stationarity and complementarity from their definitions."""
    matrix, hessian = matrices(model)
    gradient = model.cost + hessian @ values
    np.testing.assert_allclose(reduced_costs, gradient - matrix.T @ duals, atol=10 * tol)
    sense = -1.0 if model.maximize else 1.0
    for level, low, high, price in (
        (values, model.lower, model.upper, sense * reduced_costs),
        (matrix @ values, model.row_lower, model.row_upper, sense * duals),
    ):
        assert (level >= low - tol).all()
        assert (level <= high + tol).all()
        distance = np.minimum(np.where(price > 0, level - low, high - level), 1.0)
        assert (np.abs(price) * distance <= 10 * tol).all()


def assert_proves_infeasible(model, duals):
    """Check that the least that `y'Ax` must be exceeds the most that the bounds allow."""
    duals = duals / np.abs(duals).max()
    total = 0.0
    for price, low, high in (
        (duals, model.row_lower, model.row_upper),
        (-matrices(model)[0].T @ duals, model.lower, model.upper),
    ):
        bounds = np.where(price > 0, low, high)
        used = np.isfinite(bounds) | (np.abs(price) > 1e-6)
        total += price[used] @ bounds[used]
    assert total > 1e-7


def assert_proves_unbounded(model, direction):
    direction = direction / np.abs(direction).max()
    matrix, hessian = matrices(model)
    assert (-1.0 if model.maximize else 1.0) * model.cost @ direction < -1e-7
    assert np.abs(hessian @ direction).max() < 1e-6
    for change, low, high in (
        (direction, model.lower, model.upper),
        (matrix @ direction, model.row_lower, model.row_upper),
    ):
        assert (change[np.isfinite(low)] > -1e-6).all()
        assert (change[np.isfinite(high)] < 1e-6).all()
