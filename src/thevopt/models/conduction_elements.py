"""First-order finite elements for conduction, as resistors between their corners.

A stiffness matrix is symmetric and its rows sum to 0, so it is that of a resistor network in
which the conductance between corners i and j is `-K[i, j]`. An obtuse angle makes one negative.
"""

from __future__ import annotations

import itertools

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.formats.netlist import Branches

#: An element whose volume is below this fraction of the product of its sides is flat.
_FLATNESS = 1e-7
_GAUSS = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
#: Each shape is a product of simplices of these dimensions. A corner is one vertex of each.
_PRODUCTS: dict[str, tuple[tuple[int, ...], list[tuple[int, ...]]]] = {
    "line": ((1,), [(0,), (1,)]),
    "triangle": ((2,), [(0,), (1,), (2,)]),
    "tetra": ((3,), [(0,), (1,), (2,), (3,)]),
    "quad": ((1, 1), [*_SQUARE]),
    "wedge": ((2, 1), [(vertex, end) for end in (0, 1) for vertex in (0, 1, 2)]),
    "hexahedron": ((1, 1, 1), [(*corner, end) for end in (0, 1) for corner in _SQUARE]),
}
#: Barycentric points of equal weight that integrate quadratics on a segment and on a triangle.
_QUADRATIC_RULES = {1: [(1 - t, t) for t in _GAUSS], 2: list(np.eye(3) / 2 + 1 / 6)}
_VOLUMES = {1: 1.0, 2: 1 / 2, 3: 1 / 6}


def element_resistors(
    shape: str, corners: Integers, points: Floats, conductivity: Floats
) -> tuple[Branches, Flags]:
    """Return the resistors of some elements of one shape, and which of the elements are flat."""
    gradients, weight = _reference(shape)
    first, second = np.triu_indices(corners.shape[1], 1)
    conductances, flat = np.zeros((len(corners), len(first))), np.zeros(len(corners), bool)
    positions = points[corners] - points[corners[:, :1]]
    for gradient in gradients:
        tangents = gradient.T @ positions
        metric = tangents @ tangents.transpose(0, 2, 1)
        squared = np.linalg.det(metric)
        flat |= ~(squared > _FLATNESS**2 * np.einsum("eii->ei", metric).prod(axis=1))
        metric[flat] = np.eye(gradient.shape[1])
        stiffness = np.einsum(
            "pi,eij,pj->ep", gradient[first], np.linalg.inv(metric), gradient[second]
        )
        conductances -= (weight * conductivity * np.sqrt(np.abs(squared)))[:, None] * stiffness
    return Branches(
        corners[:, first].ravel(), corners[:, second].ravel(), conductances.ravel()
    ), flat


def _reference(shape: str) -> tuple[list[Floats], float]:
    """Return the shape functions' gradients at each quadrature point, and the points' weight."""
    simplices, corners = _PRODUCTS[shape]
    slopes = [np.vstack([-np.ones(dimension), np.eye(dimension)]) for dimension in simplices]
    volume = float(np.prod([_VOLUMES[dimension] for dimension in simplices]))
    if len(simplices) == 1:
        return slopes, volume
    vertices = np.array(corners).T
    gradients = []
    for point in itertools.product(*(_QUADRATIC_RULES[dimension] for dimension in simplices)):
        factors = np.array(
            [np.array(at)[vertex] for at, vertex in zip(point, vertices, strict=True)]
        )
        others = factors.prod(axis=0) / factors
        gradients.append(
            np.hstack([slopes[k][vertices[k]] * others[k, :, None] for k in range(len(slopes))])
        )
    return gradients, volume / len(gradients)
