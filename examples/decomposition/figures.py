"""What these examples share: following a solve, and saving a figure in the working folder."""

from matplotlib.figure import Figure

import thevopt


def follow(problem, **options):
    """Return the result, and each figure of the log as a list over the iterations."""
    log = []
    result = thevopt.solve(problem, callback=lambda step: log.append(step.figures), **options)
    return result, {name: [figures[name] for figures in log] for name in log[0]}


def panels(rows, columns):
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def finish(result, figure, path, *lines):
    """Save and print on one rank: the one that owns the root."""
    if result.block() is not None:
        figure.savefig(path)
        print(*lines, f"wrote {path}", sep="\n")
