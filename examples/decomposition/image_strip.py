"""Section 4 of Boyd, Xiao and Mutapcic's notes: restoring an image in two halves.

Pixels interact only with their neighbours, so the middle column is a complicating variable: once
it is fixed, the left and the right half are restored apart. The cost is the squared distance from
the noisy image, plus the absolute differences between neighbours.
"""

import numpy as np
from figures import finish, follow, panels
from scipy import sparse

import thevopt

HEIGHT, HALF, SMOOTHING = 8, 5, 0.2

truth = np.zeros((HEIGHT, 2 * HALF + 1))
truth[2:6, 2:9] = 1.0
noisy = truth + np.random.default_rng(0).normal(0.0, 0.2, truth.shape)


def differences(count):
    return sparse.eye(count - 1, count, 1) - sparse.eye(count - 1, count)


def half(columns):
    """The variables are the pixels by columns, then the rises and the falls between neighbours."""
    pixels = noisy[:, columns].T.ravel()
    across = sparse.kron(differences(HALF + 1), sparse.eye(HEIGHT))
    down = sparse.kron(sparse.eye(HALF + 1), differences(HEIGHT))
    edges = sparse.vstack([across, down]).tocsc()
    # Both halves see the edges within the strip, so each pays half of those.
    costs = np.full(edges.shape[0], SMOOTHING)
    costs[1 - HEIGHT :] /= 2
    each = sparse.eye(len(costs))
    return thevopt.Block(
        np.concatenate([-pixels, costs, costs]),
        hessian=sparse.diags(np.repeat([1.0, 0.0], [len(pixels), 2 * len(costs)])),
        constant=pixels @ pixels / 2,
        matrix=sparse.hstack([edges[:, :-HEIGHT], -each, each]),
        coupling=edges[:, -HEIGHT:],
        row_lower=0.0,
        row_upper=0.0,
    )


middle = noisy[:, HALF]
strip = thevopt.Block(-middle, hessian=np.eye(HEIGHT), constant=middle @ middle / 2, upper=1.0)
sides = np.arange(HALF), np.arange(2 * HALF, HALF, -1)
problem = thevopt.Problem(strip, [half(columns) for columns in sides])
optimum = thevopt.solve(problem).objective
result, log = follow(problem, method="primal")

restored = np.full(noisy.shape, np.nan)
restored[:, HALF] = result.root.values
for index, columns in enumerate(sides):
    if (block := result.block(index)) is not None:
        restored[:, columns] = block.values[: HEIGHT * HALF].reshape(HALF, HEIGHT).T

figure, (before, after, gaps) = panels(1, 3)
for panel, image, title in ((before, noisy, "noisy"), (after, restored, "restored")):
    panel.imshow(image, cmap="gray", vmin=0.0, vmax=1.0)
    panel.set(title=title, xticks=[HALF], xticklabels=["strip"], yticks=[])
gaps.semilogy(range(1, result.iterations + 1), log["gap"])
gaps.set(xlabel="iteration", ylabel="gap")
line = f"bound {log['bound'][-1]:.6f} optimum {optimum:.6f} cost {result.objective:.6f}"
finish(result, figure, "image_strip.svg", line)
