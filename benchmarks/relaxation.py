"""Count the iterations of Lagrangian relaxation on the power flows of Conejo, Nogales and Prieto.

python -m benchmarks.relaxation [CASE...]
"""

import argparse

import thevopt
from benchmarks.harness import table
from benchmarks.inner_iterations import CASES, PAPER


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[name for name in CASES if "OPF" in name])
    lines = []
    for name in parser.parse_args().cases:
        problem = CASES[name]()
        exact, result = (thevopt.solve(problem, method=each) for each in ("interior-point", "dual"))
        error = f"{abs(result.objective / exact.objective - 1):.0e}"
        lines.append([name, result.blocks, result.status, result.iterations, PAPER[name][1], error])
    print(table(["case", "areas", "status", "iterations", "paper", "objective's error"], lines))


if __name__ == "__main__":
    main()
