"""Count the iterations of prox decomposition with each choice of resistance, and with momentum.

python -m benchmarks.resistance [ROW...]
"""

import argparse

import numpy as np

import thevopt
from benchmarks.harness import references, table

CHOICES = {
    "balanced": {},
    "with momentum": {"momentum": True},
    "thevenin": {"resistance": "thevenin"},
    "fixed at 1": {"resistance": 1.0},
}
LIMIT = 400


def quadratic(decades, blocks=4, ports=6):
    """Return blocks whose stiffness differs from port to port by so many powers of ten."""
    rng = np.random.default_rng(0)
    scales = np.logspace(-decades / 2, decades / 2, ports)

    def block():
        stiffness = scales * rng.uniform(0.5, 2.0, ports)
        return thevopt.Block(
            stiffness**0.5 * rng.normal(size=ports),
            hessian=np.diag(stiffness),
            matrix=np.eye(ports)
            + 0.1 * rng.normal(size=(ports, ports)) * np.sqrt(scales / scales[:, None]),
            coupling=-np.eye(ports),
            row_lower=0.0,
            row_upper=0.0,
            lower=-np.inf,
        )

    root = thevopt.Block(np.zeros(ports), lower=-np.inf)
    return thevopt.Problem(root, [block() for _ in range(blocks)])


def iterations(problem, options):
    result = thevopt.solve(problem, method="prox", max_iterations=LIMIT, **options)
    return result.iterations if result.status == "optimal" else f"> {result.iterations}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help="rows of references.csv to add, such as lands")
    names = parser.parse_args().rows
    problems = {f"QP, stiffness over {d} decades": quadratic(d) for d in (0, 3, 6)}
    for row in references(names=names) if names else []:
        problems[row.name] = thevopt.read(*row.arguments)
    lines = [[name, *(iterations(p, o) for o in CHOICES.values())] for name, p in problems.items()]
    print(table(["problem", *CHOICES], lines))


if __name__ == "__main__":
    main()
