"""From the core and some nodes of a scenario tree to a batch."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.formats.mps import GREATER, LESS, row_bounds
from thevopt.formats.smps_core import LOWER, OBJECTIVE, RANGE, RHS, UPPER, Core
from thevopt.models.scenario_tree import Nodes
from thevopt.problem.batch import Batch, Entries, Values


def stage_batch(core: Core, nodes: Nodes) -> Batch:
    """Build the blocks of some nodes. Their depth is their stage."""
    stage, model, (m, n) = nodes.paths.shape[1], core.model, core.shape
    variables = np.flatnonzero(core.variable_stages == stage)
    constraints = np.flatnonzero(core.constraint_stages == stage)
    rows, columns, entries = _matrix(core, nodes, stage)
    quadratic = model.hessian
    later = np.maximum(
        *(core.variable_stages[ends] for ends in (quadratic.rows, quadratic.columns))
    )
    ends = quadratic.rows[later == stage], quadratic.columns[later == stage]

    used = np.unique(np.concatenate([columns, *ends]))
    ports = used[core.variable_stages[used] != stage]
    ports = ports[np.argsort(core.variable_stages[ports], kind="stable")]
    place = np.zeros(n, np.int64)
    place[np.concatenate([variables, ports])] = np.arange(len(variables) + len(ports))
    first, second = place[ends[0]], place[ends[1]]

    def border(row: int) -> Values:
        return _values(core, nodes, core.targets(m + row, variables))

    row_lower, row_upper = _row_bounds(core, nodes, constraints)
    return Batch(
        paths=nodes.paths,
        weights=nodes.weights,
        cost=border(OBJECTIVE),
        lower=border(LOWER),
        upper=border(UPPER),
        row_lower=row_lower,
        row_upper=row_upper,
        matrix=Entries(np.searchsorted(constraints, rows), place[columns], entries),
        hessian=Entries(
            np.maximum(first, second),
            np.minimum(first, second),
            Values(quadratic.values[later == stage]),
        ),
        constant=_constant(core, nodes, stage),
        port_variables=np.column_stack([core.variable_stages[ports], _within_stage(core)[ports]]),
        variable_names=[model.variable_names[column] for column in variables.tolist()],
        constraint_names=[model.constraint_names[row] for row in constraints.tolist()],
        naming=nodes.naming,
    )


def _within_stage(core: Core) -> Integers:
    """Return each variable's index among those of its stage."""
    order = np.argsort(core.variable_stages, kind="stable")
    stages = core.variable_stages[order]
    index = np.empty(len(order), np.int64)
    index[order] = np.arange(len(order)) - np.searchsorted(stages, stages)
    return index


def _matrix(core: Core, nodes: Nodes, stage: int) -> tuple[Integers, Integers, Values]:
    """Return the stage's entries in the core, with the random ones that the core leaves out."""
    matrix, (m, n) = core.model.matrix, core.shape
    own = core.constraint_stages[matrix.rows] == stage
    rows, columns = core.places(nodes.targets)
    random = nodes.targets[(rows < m) & (columns < n)]
    targets = np.union1d(core.targets(matrix.rows[own], matrix.columns[own]), random)
    return (*core.places(targets), _values(core, nodes, targets))


def _values(core: Core, nodes: Nodes, targets: Integers) -> Values:
    varying = np.flatnonzero(np.isin(targets, nodes.targets))
    table = _columns(nodes.values, np.searchsorted(nodes.targets, targets[varying]))
    return _compressed(core.values(targets), varying, table)


def _compressed(shared: Floats, varying: Integers, table: Floats) -> Values:
    """Keep only those columns of a table that differ between its rows."""
    shared[varying] = table[0]
    differs = table[-1] != table[0]
    if not differs.all():
        differs = (table != table[0]).any(axis=0)
    if not differs.any():
        return Values(shared)
    return Values(shared, varying[differs], _columns(table, np.flatnonzero(differs)))


def _columns(table: Floats, columns: Integers) -> Floats:
    """Return some columns of a table, without a copy if they are all of it."""
    whole = np.array_equal(columns, np.arange(table.shape[1]))
    return np.ascontiguousarray(table) if whole else table.take(columns, axis=1)


def _row_bounds(core: Core, nodes: Nodes, constraints: Integers) -> tuple[Values, Values]:
    n, kinds = core.shape[1], core.mps.kinds[constraints]
    rhs, ranges = (_values(core, nodes, core.targets(constraints, n + k)) for k in (RHS, RANGE))
    lower, upper = row_bounds(kinds, rhs.shared, ranges.shared)
    if not len(ranges.varying) and np.isnan(ranges.shared[rhs.varying]).all():
        # Without ranges a bound is the right-hand side itself, and one table can serve both.
        return _side(lower, rhs, kinds != LESS), _side(upper, rhs, kinds != GREATER)
    varying = np.union1d(rhs.varying, ranges.varying)
    tables = row_bounds(kinds[varying], rhs.take(varying).rows(), ranges.take(varying).rows())
    return _compressed(lower, varying, tables[0]), _compressed(upper, varying, tables[1])


def _side(shared: Floats, rhs: Values, bounded: Flags) -> Values:
    used = bounded[rhs.varying]
    if not used.any():
        return Values(shared)
    return Values(shared, rhs.varying[used], _columns(rhs.table, np.flatnonzero(used)))


def _constant(core: Core, nodes: Nodes, stage: int) -> Values:
    """The root has the core's constant, and a random one adds its difference from that."""
    target = core.targets(np.array([core.shape[0] + OBJECTIVE]), core.shape[1] + RHS)
    own = _values(core, nodes, target).scaled(-1.0)
    counted = core.model.constant if stage else 0.0
    return Values(own.shared - counted, own.varying, own.table - counted)
