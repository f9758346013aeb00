"""A small SMPS problem to vary, and a way to look at the blocks that come of it."""

from contextlib import closing

from thevopt.models.scenarios import read_smps

CORE = """\
NAME          SHOP
ROWS
 N  COST
 L  SPACE
 G  DEMAND
 E  STOCK
 G  LATER
COLUMNS
    BUY       COST      1.0            SPACE     1.0
    BUY       STOCK     -1.0
    SELL      COST      -2.0           DEMAND    1.0
    SELL      STOCK     1.0
    KEEP      STOCK     1.0            LATER     1.0
    RUSH      COST      5.0            LATER     1.0
RHS
    B         SPACE     10.0           DEMAND    3.0
    B         LATER     4.0            COST      -1.5
BOUNDS
 UP BND       SELL      8.0
ENDATA
"""
TWO = """\
TIME          SHOP
PERIODS
    BUY       SPACE                    T1
    SELL      DEMAND                   T2
ENDATA
"""
THREE = TWO.replace("ENDATA", "    RUSH      LATER                    T3\nENDATA")


def write(folder, comm, stoch, time=TWO, core=CORE):
    """Write a problem whose stoch file has these sections."""
    paths = [folder / f"shop.{suffix}" for suffix in ("cor", "tim", "sto")]
    if not stoch.startswith(("STOCH", "NAME")):
        stoch = f"STOCH         SHOP\n{stoch}\nENDATA\n"
    comm.any(False)
    if comm.rank == 0:
        for path, content in zip(paths, (core, time, stoch), strict=True):
            path.write_text(content)
    comm.any(False)
    return paths


def blocks(paths, comm, **options):
    """Return every rank's blocks by path, each as its numbers by name."""
    with closing(read_smps(paths, comm, **options)._distribute(comm)) as tree:
        names = dict(
            pair
            for own in comm.allgather([(b.depth, b.variable_names) for b in tree.batches])
            for pair in own
        )
        own = [
            (batch.path(index), _numbers(batch, index, names) | {"rank": comm.rank})
            for batch in tree.batches
            for index in range(batch.count)
        ]
    pairs = [pair for each in comm.allgather(own) for pair in each]
    assert len(dict(pairs)) == len(pairs)
    return dict(sorted(pairs, key=lambda pair: pair[0]))


def _numbers(batch, index, names):
    columns = [*batch.variable_names, *(names[depth][k] for depth, k in batch.port_variables)]
    found = {"weight": batch.weights[index], "name": batch.block_name(index)}
    found["constant"] = batch.constant.row(index)[0]
    for name, *numbers in zip(
        columns, *(v.row(index) for v in (batch.cost, batch.lower, batch.upper)), strict=False
    ):
        found[name, "COST"], found[name] = numbers[0], tuple(numbers[1:])
    sides = zip(batch.row_lower.row(index), batch.row_upper.row(index), strict=True)
    found |= zip(batch.constraint_names, sides, strict=True)
    for entries, rows in ((batch.matrix, batch.constraint_names), (batch.hessian, columns)):
        for row, column, value in zip(
            entries.rows, entries.columns, entries.values.row(index), strict=True
        ):
            found[columns[column], rows[row]] = value
    return found


def column(found, key, depth=1):
    """Return one number of each block at a depth."""
    return [numbers[key] for path, numbers in found.items() if len(path) == depth]
