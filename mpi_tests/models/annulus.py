"""Gmsh files of simple shapes, for the tests of conduction."""

import numpy as np


def gmsh_text(points, groups):
    """`groups` holds (name, dimension, Gmsh's element type, elements), with nodes from 0."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", str(len(groups))]
    lines += [f'{dim} {tag} "{name}"' for tag, (name, dim, _, _) in enumerate(groups, 1)]
    lines += ["$EndPhysicalNames", "$Nodes", str(len(points))]
    lines += [f"{k} {x:.15g} {y:.15g} {z:.15g}" for k, (x, y, z) in enumerate(points, 1)]
    elements = [
        f"{kind} 2 {tag} {tag} " + " ".join(str(node + 1) for node in nodes)
        for tag, (_, _, kind, members) in enumerate(groups, 1)
        for nodes in members
    ]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    lines += [f"{k} {element}" for k, element in enumerate(elements, 1)]
    return "\n".join([*lines, "$EndElements", ""])


def annulus(rings, quads=False):
    """The ring between the radii 1 and 2, with the boundaries `inner` and `outer`."""
    sectors = 8 * rings
    angles = 2 * np.pi * np.arange(sectors) / sectors
    radii = np.linspace(1, 2, rings + 1)
    points = [(r * np.cos(a), r * np.sin(a), 0) for r in radii for a in angles]
    node = np.arange(len(points)).reshape(rings + 1, sectors)
    after = np.roll(node, -1, axis=1)
    cells = np.stack([node[:-1], node[1:], after[1:], after[:-1]], axis=-1).reshape(-1, 4)
    triangles = np.vstack([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]])
    return gmsh_text(
        points,
        [
            ("inner", 1, 1, np.column_stack([node[0], after[0]])),
            ("outer", 1, 1, np.column_stack([node[-1], after[-1]])),
            ("ring", 2, 3, cells) if quads else ("ring", 2, 2, triangles),
        ],
    )
