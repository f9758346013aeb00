"""HiGHS on an assembled problem, and the KKT conditions in dense arithmetic."""

import highspy
import numpy as np
import scipy.sparse


def highs(whole):
    """Return the status and the optimal objective."""
    model = highspy.HighsModel()
    lp, matrix = model.lp_, scipy.sparse.csc_matrix(whole.matrix)
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = whole.cost, whole.constant
    lp.col_lower_, lp.col_upper_ = whole.lower, whole.upper
    lp.row_lower_, lp.row_upper_ = whole.row_lower, whole.row_upper
    stored = lp.a_matrix_
    stored.start_, stored.index_, stored.value_ = matrix.indptr, matrix.indices, matrix.data
    if whole.hessian.any():
        lower, stored = scipy.sparse.csc_matrix(np.tril(whole.hessian)), model.hessian_
        stored.dim_ = len(whole.cost)
        stored.start_, stored.index_, stored.value_ = lower.indptr, lower.indices, lower.data
    solver = highspy.Highs()
    for option, value in {"output_flag": False, "presolve": "off", "time_limit": 1.0}.items():
        solver.setOptionValue(option, value)
    solver.passModel(model)
    solver.run()
    return solver.modelStatusToString(solver.getModelStatus()).lower(), solver.getObjectiveValue()


def gathered(parts, whole, comm):
    """Return the values, reduced costs and duals of all ranks' blocks as assembled vectors."""
    x, z, y = (np.zeros(size) for size in (len(whole.cost),) * 2 + (len(whole.row_lower),))
    for part in parts:
        for block in range(part.batch.count):
            path = part.batch.path(block)
            x[whole.columns[path]] = part.values[block]
            z[whole.columns[path]] = part.reduced_costs[block]
            y[whole.rows[path]] = part.duals[block]
    return tuple(comm.allreduce(each) for each in (x, z, y))


def assert_optimal(whole, x, z, y, tolerance=1e-6):
    gradient = whole.cost + whole.hessian @ x
    np.testing.assert_allclose(z, gradient - whole.matrix.T @ y, atol=1e-9 * (1 + abs(y).sum()))
    size = 1.0 + abs(gradient @ x)
    for value, dual, lower, upper in (
        (x, z, whole.lower, whole.upper),
        (whole.matrix @ x, y, whole.row_lower, whole.row_upper),
    ):
        assert (value >= lower - tolerance).all() and (value <= upper + tolerance).all()
        assert (np.maximum(dual, 0) * np.minimum(value - lower, 1.0) <= tolerance * size).all()
        assert (np.maximum(-dual, 0) * np.minimum(upper - value, 1.0) <= tolerance * size).all()


def assert_farkas(whole, y):
    """The least of `y' A x` within the constraints' bounds exceeds its most within the others."""
    total = 0.0
    for dual, lower, upper in (
        (y, whole.row_lower, whole.row_upper),
        (-whole.matrix.T @ y, whole.lower, whole.upper),
    ):
        used = abs(dual) > 1e-8 * abs(y).max()
        total += dual[used] @ np.where(dual > 0, lower, upper)[used]
    assert total > 0.0


def assert_descent_ray(whole, x):
    error = 1e-8 * abs(x).max()
    assert whole.cost @ x < 0.0 and abs(whole.hessian @ x).max() <= 100 * error
    for value, lower, upper in (
        (x, whole.lower, whole.upper),
        (whole.matrix @ x, whole.row_lower, whole.row_upper),
    ):
        assert (value[np.isfinite(lower)] >= -error).all()
        assert (value[np.isfinite(upper)] <= error).all()
