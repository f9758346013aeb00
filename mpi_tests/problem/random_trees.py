"""Seeded random nested problems, each with its assembled form for oracles."""

from dataclasses import dataclass, field

import numpy as np

from thevopt.problem.block import Block
from thevopt.problem.problem import Problem


@dataclass
class Assembled:
    """One dense problem, and the indices that each block's variables and constraints have in it."""

    cost: np.ndarray
    hessian: np.ndarray
    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    constant: float
    columns: dict
    rows: dict
    weights: dict


@dataclass
class Node:
    fields: dict
    children: list = field(default_factory=list)

    def problem(self, **options):
        return Problem(Block(**self.fields), self._child, len(self.children), **options)

    def _child(self, index):
        child = self.children[index]
        return child.problem() if child.children else Block(**child.fields)

    def walk(self, path=()):
        yield path, self
        for index, child in enumerate(self.children):
            yield from child.walk((*path, index))


def assemble(root):
    nodes = dict(root.walk())
    columns, rows, weights, n, m = {}, {}, {}, 0, 0
    for path, node in nodes.items():
        height, width = node.fields["matrix"].shape
        columns[path], rows[path] = np.arange(n, n + width), np.arange(m, m + height)
        n, m = n + width, m + height
        weights[path] = node.fields["weight"] * weights.get(path[:-1], 1.0)
    hessian, matrix = np.zeros((n, n)), np.zeros((m, n))
    for path, node in nodes.items():
        given, x, y, weight = node.fields, columns[path], rows[path], weights[path]
        z, linking = (
            np.concatenate([np.zeros(0, int), *(each[path[:k]] for k in range(len(path)))])
            for each in (columns, rows)
        )
        matrix[np.ix_(y, x)] = given["matrix"]
        matrix[np.ix_(y, z)] = given["coupling"]
        matrix[np.ix_(linking, x)] = given["contribution"]
        hessian[np.ix_(x, x)] += weight * given["hessian"]
        hessian[np.ix_(x, z)] += weight * given["cross_hessian"]
        hessian[np.ix_(z, x)] += weight * given["cross_hessian"].T
        hessian[np.ix_(z, z)] += weight * given["linking_hessian"]

    def joined(name):
        return np.concatenate([node.fields[name] for node in nodes.values()])

    cost = np.concatenate([weights[path] * node.fields["cost"] for path, node in nodes.items()])
    constant = sum(weights[path] * node.fields["constant"] for path, node in nodes.items())
    bounds = map(joined, ("lower", "upper", "row_lower", "row_upper"))
    return Assembled(cost, hessian, matrix, *bounds, constant, columns, rows, weights)


def random_tree(seed, branching=None, quadratic=False, largest=7, density=0.45):
    """Return a tree with both kinds of linking that has an optimum.

    Even seeds give all blocks of a depth one pattern, with values that partly differ.
    """
    rng = np.random.default_rng(seed)
    if branching is None:
        branching = rng.integers(1, 6, rng.integers(0, 4)).tolist()

    def grow(depth, linking_n, linking_m):
        shape = np.random.default_rng([seed, depth]) if seed % 2 == 0 else rng
        n, m = int(shape.integers(1, largest + 1)), int(shape.integers(0, largest))

        def sparse(height, width, share):
            values = shape.uniform(0.5, 2.0, (height, width)) * shape.choice(
                [-1, 1], (height, width)
            )
            values *= np.where(shape.random(values.shape) < 0.3, rng.uniform(0.5, 2.0), 1.0)
            return values * (shape.random(values.shape) < share)

        root = sparse(n // 2 + 1, n + linking_n, density / 2 if quadratic else 0.0)
        curvature = root.T @ root
        fields = {
            "matrix": sparse(m, n, density),
            "coupling": sparse(m, linking_n, shape.choice([0.0, density, density])),
            "contribution": sparse(linking_m, n, shape.choice([0.0, density / 2])),
            "hessian": curvature[:n, :n],
            "cross_hessian": curvature[:n, n:],
            "linking_hessian": curvature[n:, n:],
            "weight": float(rng.uniform(0.2, 1.5)) if depth else 1.0,
            "constant": float(rng.normal()),
            "cost": np.zeros(n),
            # Until the bounds are drawn, these hold each one's kind.
            "lower": shape.integers(0, 5, n),
            "upper": np.zeros(n),
            "row_lower": shape.integers(0, 5, m),
            "row_upper": np.zeros(m),
        }
        count = branching[depth] if depth < len(branching) else 0
        return Node(fields, [grow(depth + 1, linking_n + n, linking_m + m) for _ in range(count)])

    root = grow(0, 0, 0)
    _make_solvable(root, rng)
    return root


def _make_solvable(root, rng):
    """Draw bounds around a point, and costs for which some dual point is feasible."""
    whole = assemble(root)
    point = rng.normal(size=len(whole.cost))

    def bounds(kinds, centre):
        """Kinds: 0 lower, 1 upper, 2 both, 3 equal, 4 neither."""
        below, above = (centre + side * rng.uniform(0.1, 2.0, len(centre)) for side in (-1, 1))
        lower = np.select([kinds == 3, (kinds == 0) | (kinds == 2)], [centre, below], -np.inf)
        upper = np.select([kinds == 3, (kinds == 1) | (kinds == 2)], [centre, above], np.inf)
        dual = rng.normal(size=len(centre))
        dual = np.select([kinds == 0, kinds == 1, kinds == 4], [abs(dual), -abs(dual), 0.0], dual)
        return lower, upper, dual

    lower, upper, reduced = bounds(whole.lower, point)
    row_lower, row_upper, duals = bounds(whole.row_lower, whole.matrix @ point)
    cost = reduced + whole.matrix.T @ duals - whole.hessian @ rng.normal(size=len(point))
    for path, node in root.walk():
        x, y = whole.columns[path], whole.rows[path]
        node.fields.update(cost=cost[x] / whole.weights[path], lower=lower[x], upper=upper[x])
        node.fields.update(row_lower=row_lower[y], row_upper=row_upper[y])
