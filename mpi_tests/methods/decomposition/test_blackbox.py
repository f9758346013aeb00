"""Blocks that are only callbacks, on a hypergraph that is no star."""

import numpy as np
import pytest

import thevopt
from mpi_tests.methods.decomposition.cases import assert_solves
from thevopt import BlackBox, Block, Problem

#: Each box's linking variables, and where it would like them and its contribution to be.
WISHES = [([1, 0], [2.0, 1.0, 3.0]), ([1, 2], [0.0, -1.0, 2.0]), ([2, 0], [1.0, 3.0, 1.0])]
NEEDS = {"primal": "at_values", "dual": "at_prices", "prox": "prox"}
#: Each variable ends between its two wishes, at a cost of 1. Each contribution is 1 short.
OPTIMUM, VALUES = 3 * 1.0 + 3 * 0.5, [2.0, 1.0, 0.0]


def quadratic_box(index, given):
    variables, wish = WISHES[index][0], np.array(WISHES[index][1])

    def answer(p):
        return 0.5 * (p - wish) @ (p - wish), p

    callbacks = {
        "at_values": lambda p: (answer(p)[0], p - wish),
        "at_prices": lambda y: answer(wish + y),
        "prox": lambda target, g: answer((wish + g * target) / (1 + g)),
    }
    return BlackBox(reads=variables, enters=[0], **{k: callbacks[k] for k in given})


def ring(given):
    root = Block(np.zeros(3), lower=-np.inf, row_lower=[3.0], row_upper=[3.0])
    return Problem(root, lambda index: quadratic_box(index, given), 3)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("method", NEEDS)
def test_each_method_needs_one_callback(comm, method):
    masters = [{}] if method == "prox" else [{}, {"step": 0.7, "step_rule": "constant"}]
    for options in masters:
        for given in ([NEEDS[method]], NEEDS.values()):
            result = assert_solves(ring(given), comm, OPTIMUM, method=method, **options)
            np.testing.assert_allclose(result.root.values, VALUES, atol=0.03)
            np.testing.assert_allclose(result.root.duals, [-1.0], atol=0.03)


@pytest.mark.parametrize("method", ["primal", "dual"])
def test_a_box_answers_with_cuts_next_to_an_ordinary_block(comm, method):
    """The box costs p where p >= 2, and has weight 2; the block pays 1/2 (z - 1)^2."""
    box = BlackBox(
        reads=[0],
        at_values=lambda p: (p[0], [1.0]) if p[0] >= 2 - 1e-7 else (np.inf, [-1.0], -2.0),
        at_prices=lambda y: (2.0, [2.0]) if y[0] <= 1 + 1e-7 else (-np.inf, [1.0], 1.0),
        weight=2.0,
    )
    square = Block(
        [0], lower=-np.inf, hessian=[[1]], matrix=[[1]], coupling=[[-1]], row_lower=-1, row_upper=-1
    )
    assert_solves(Problem(Block([0.0], lower=-np.inf), [box, square]), comm, 4.5, method=method)


@pytest.mark.ranks(1, 2)
def test_mistakes_name_the_block(comm):
    def good(p):
        return 0.0, [0.0]

    for fields, message in [
        ({"at_values": lambda p: 1.0}, "must return a cost and a vector of length 1"),
        ({"at_values": lambda p: (np.nan, [0.0])}, "neither finite nor a cut"),
        ({"at_values": lambda p: (np.inf, [1.0], 99.0)}, "does not exclude its argument"),
        ({"at_values": good, "reads": [4]}, "has index 4, but there are 1"),
        ({"at_values": good, "weight": 0}, "must be a positive number"),
        ({"at_values": 3}, "is not a function"),
        ({}, "give at least one"),
        ({"prox": good}, "has no at_values callback"),
    ]:
        boxes = [
            BlackBox(reads=[0], at_values=good),
            BlackBox(**{"reads": [0], "name": "mill", **fields}),
        ]
        with pytest.raises(thevopt.InputError, match=f"mill.*{message}"):
            thevopt.solve(Problem(Block([1.0]), boxes), comm=comm, method="primal")


@pytest.mark.parametrize("method", ["interior-point", "rosen"])
def test_methods_that_need_the_data_refuse(method):
    with pytest.raises(thevopt.InputError, match=r"black.box"):
        thevopt.solve(ring(NEEDS.values()), method=method)
