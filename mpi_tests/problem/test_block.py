"""Mistakes in a user's arrays, and how blocks are batched."""

import numpy as np
import pytest
import scipy.sparse

from thevopt import Block, InputError, Problem


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"cost": [1.0, np.nan]}, r"cost\[1\] is nan"),
        ({"cost": ["a", "b"]}, "cost is not an array of numbers"),
        ({"lower": [0, 0, 0]}, r"lower has shape \(3,\); expected \(2,\)"),
        ({"matrix": np.ones((1, 3))}, r"matrix has shape \(1, 3\); expected \(1, 2\)"),
        ({"coupling": scipy.sparse.eye(2)}, r"coupling has shape \(2, 2\); expected \(2, 1\)"),
        ({"matrix": [[1.0, np.inf]]}, r"matrix\[0, 1\] is inf"),
        ({"hessian": [[1, 0], [1, 1]]}, "hessian is not symmetric"),
        ({"weight": -1}, "must not be negative"),
        ({"variable_names": ["x"]}, "has 1 names; expected 2"),
    ],
)
def test_a_mistake_in_one_block_is_raised_on_every_rank(comm, fields, message):
    def block(index):
        return Block(**{"cost": [1.0, 1.0], **(fields if index == 4 else {})})

    with pytest.raises(InputError, match=f"block 4: .*{message}"):
        Problem(Block([1.0]), block, 5)._distribute(comm)


def test_what_blocks_share_is_stored_once(comm):
    blocks = [Block([1, 2], matrix=[[1, 1], [k + 1, 3]], row_upper=[5, k]) for k in range(20)]
    _, batch = Problem(None, blocks)._distribute(comm).batches
    assert batch.count == 20
    assert batch.matrix.values.table.shape == batch.row_upper.table.shape == (20, 1)
    assert batch.cost.table.size == 0


def test_blocks_in_other_units_get_their_own_batch(comm):
    blocks = [Block([1.0], matrix=[[10.0 ** (6 * (k % 2)) + k]], row_upper=1) for k in range(8)]
    batches = Problem(None, blocks)._distribute(comm).batches[1:]
    assert [batch.paths[:, 0].tolist() for batch in batches] == [[0, 2, 4, 6], [1, 3, 5, 7]]


def test_a_chain_deeper_than_the_recursion_limit(comm):
    def level(depth):
        return Problem(Block([1.0]), lambda _: level(depth + 1), int(depth < 1100))

    assert level(0)._distribute(comm).sizes.variables == 1101
