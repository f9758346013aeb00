"""The ways to give derivatives, their check, and what users get wrong."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import thevopt
from thevopt import Block, InputError, NonlinearBlock, Problem


def jacobian(v):
    return np.array([[2 * v[0], 2 * v[1], 0.0], [0.0, v[2], v[1]]])


def hessian(v, factor, y):
    return np.array([[2 * y[0], 0, 0], [0, 2 * y[0], y[1]], [0, y[1], 2 * factor]])


#: min a + c^2 with a^2 + b^2 = 2 and b c = 1/4.
DENSE = NonlinearBlock(
    [-1.0, 1.0, 1.0],
    objective=lambda v: v[0] + v[2] ** 2,
    gradient=lambda v: [1.0, 0.0, 2 * v[2]],
    constraints=lambda v: [v[0] ** 2 + v[1] ** 2, v[1] * v[2]],
    jacobian=jacobian,
    hessian=hessian,
    row_lower=[2.0, 0.25],
    row_upper=[2.0, 0.25],
)
PLACES = ([0, 0, 1, 1], [0, 1, 1, 2])
LOWER, UPPER = ([0, 1, 2, 2], [0, 1, 1, 2]), ([0, 1, 1, 2], [0, 1, 2, 2])
FULL = ([0, 1, 1, 2, 2], [0, 1, 2, 1, 2])
FORMS = {
    "dense": {},
    "differences": {"hessian": None},
    "differences_on_a_pattern": {"hessian": None, "hessian_pattern": LOWER},
    "values": {"jacobian": lambda v: jacobian(v)[PLACES], "jacobian_pattern": PLACES},
    "dense_on_a_pattern": {"jacobian_pattern": PLACES, "hessian_pattern": UPPER},
    "sparse": {
        "jacobian": lambda v: sparse.csr_matrix(jacobian(v)),
        "jacobian_pattern": sparse.csc_matrix(jacobian(np.ones(3))),
        "hessian": lambda *given: sparse.coo_matrix(hessian(*given)),
    },
    "lower": {"hessian": lambda *given: hessian(*given)[LOWER], "hessian_pattern": LOWER},
    "upper": {"hessian": lambda *given: hessian(*given)[UPPER], "hessian_pattern": UPPER},
    "full": {"hessian": lambda *given: hessian(*given)[FULL], "hessian_pattern": FULL},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_derivatives_gives_the_same_solve(form):
    block = replace(DENSE, **FORMS[form])
    b = np.linspace(0.1, 1.4, 100_001)
    result = thevopt.solve(Problem(block))
    assert block.check_derivatives() == []
    assert result.objective == pytest.approx((-np.sqrt(2 - b**2) + 1 / (16 * b**2)).min())
    assert result.iterations == thevopt.solve(Problem(DENSE)).iterations


@pytest.mark.parametrize(
    ("change", "entry"),
    [
        ({"gradient": lambda v: [1.0, 0.0, v[2]]}, "gradient[2]"),
        ({"jacobian": lambda v: jacobian(v) * [[1, 1, 1], [1, -1, 1]]}, "jacobian[1, 1]"),
        ({"hessian": lambda v, factor, y: hessian(v, 1.0, y)}, "hessian[2, 2]"),
        (
            {
                "jacobian": lambda v: jacobian(v)[PLACES][:3],
                "jacobian_pattern": np.array(PLACES)[:, :3],
            },
            "jacobian[1, 2] is 0,",
        ),
    ],
)
def test_the_check_names_the_wrong_entry_first(change, entry):
    assert replace(DENSE, **change).check_derivatives()[0].startswith(entry)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gradient": None}, "give both objective and gradient"),
        ({"gradient": lambda v: [1.0]}, "gradient returned 1 values; expected 3"),
        ({"objective": lambda v: None}, "objective gave None"),
        ({"objective": 3.0}, "objective must be a function"),
        ({"row_lower": 0.0, "row_upper": 0.0}, "constraints returned 2 values; expected 1"),
        ({"jacobian": lambda v: jacobian(v).T}, r"jacobian returned shape \(3, 2\)"),
        ({"jacobian_pattern": ([0], [0])}, r"jacobian has an entry at \[0, 1\]"),
        (
            {"hessian_pattern": ([3], [0])},
            "hessian_pattern row 3 is not a whole number from 0 to 2",
        ),
        ({"start": [np.nan, 0, 0]}, "start must be a vector of finite numbers"),
        ({"lower": [0.0]}, r"lower has shape \(1,\)"),
        ({"reads": [1]}, "reads: 1 is not a whole number from 0 to 0"),
        ({"enters": [0]}, "enters is not empty"),
    ],
)
def test_a_mistake_names_its_block_on_every_rank(comm, change, message):
    with pytest.raises(InputError, match=f"^block 1: {message}"):
        thevopt.solve(Problem(Block([1.0]), [DENSE, replace(DENSE, **change)]))


def test_copies_of_nothing_are_refused():
    with pytest.raises(InputError, match="copies names block 1, but there are 1"):
        Problem(NonlinearBlock([0.0], copies={0: (1, 0)}), [DENSE])
    with pytest.raises(InputError, match="copies names variable 3 of block 0, which has 3"):
        thevopt.solve(Problem(NonlinearBlock([0.0], copies={0: (0, 3)}), [DENSE]))


def test_a_fault_in_a_callback_is_not_taken_for_nan():
    with pytest.raises(ValueError, match="broadcast"):
        thevopt.solve(Problem(replace(DENSE, objective=lambda v: v + np.ones(2))))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_casadi_blocks_read_and_enter_their_ports(comm, kind):
    """min sum (x_k - k z)^2 + (z - 1)^2 with sum x_k^2 <= 5/4, for k = 1, 2."""
    casadi = pytest.importorskip("casadi")

    def block(index):
        x, z = (getattr(casadi, kind).sym(name) for name in "xz")
        cost = (x - (index + 1) * z) ** 2
        return NonlinearBlock.from_casadi(x, cost, [x**2], linking=z, reads=[1], enters=[0])

    root = Block([1.0, -2.0], hessian=np.diag([0.0, 2.0]), constant=1.0, row_upper=[1.25])
    result = thevopt.solve(Problem(root, block, 2))
    assert result.objective == pytest.approx(5 / 24)
    assert result.root.values == pytest.approx([0.0, 7 / 12], abs=1e-6)
    assert block(0).check_derivatives() == []


def test_casadi_expressions_with_a_stray_symbol_are_refused():
    casadi = pytest.importorskip("casadi")
    x = casadi.SX.sym("x")
    with pytest.raises(InputError, match="not among the variables"):
        NonlinearBlock.from_casadi(x, x * casadi.SX.sym("p"))
