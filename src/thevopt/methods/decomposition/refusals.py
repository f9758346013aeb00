"""Why a method does not apply to a problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.errors import InputError
from thevopt.methods.decomposition.blackbox import BlackBoxBatch
from thevopt.methods.decomposition.network import Network
from thevopt.methods.decomposition.programs import local_tree, program
from thevopt.methods.decomposition.subsystem import Drive
from thevopt.problem.batch import Batch, Entries
from thevopt.problem.nonlinear import NonlinearBatch
from thevopt.problem.tree import Tree


class NotApplicable(InputError):
    """A method that does not apply to a problem, with the reason."""

    def __init__(self, method: str, reason: str) -> None:
        super().__init__(f"--method {method} does not apply: {reason}")
        self.reason = reason


def refuse_any(tree: Tree, method: str, reasons: list[str]) -> None:
    """Raise the first reason that any rank has, on all ranks. Collective."""
    for found in tree.comm.allgather(reasons[:1]):
        for reason in found:
            raise NotApplicable(method, reason)


def is_convex_alone(batch: Batch) -> bool:
    """Tell whether each block's own Hessian is positive semidefinite, ports included."""
    from thevopt.methods.convex.convexity import is_convex

    if not len(batch.hessian):
        return True
    count = batch.count if len(batch.hessian.values.varying) else 1
    free, none = np.full(batch.variables + len(batch.port_variables), np.inf), np.zeros(0)
    block = program(np.zeros(len(free)), (-free, free), (none, none), Entries(), batch.hessian)
    return is_convex(local_tree(replace(block, paths=batch.paths[:count])))


def check_tree(tree: Tree, method: str) -> None:
    """Refuse what no decomposition can solve. Collective."""
    if tree.depths == 1:
        raise NotApplicable(method, "the problem is one block; tear it with --blocks or --dec")
    reasons = []
    for batch, link in zip(tree.batches, tree.links, strict=True):
        name, inner = batch.block_name(0), link.below is not None
        if isinstance(batch, BlackBoxBatch):
            if inner:
                reasons.append(f"block {name} is a black box, but has blocks below it")
            if tree.sense < 0:
                reasons.append("black boxes state costs, so the problem must minimise")
        elif isinstance(batch, NonlinearBatch):
            if inner and tree.depths > 2:
                reasons.append(f"block {name} is nonlinear, and not a leaf of this nested problem")
        elif method != "rosen" and not is_convex_alone(batch):
            reasons.append(
                f"the objective of block {name} is not convex in its variables and ports together"
            )
    refuse_any(tree, method, reasons)


def check_network(network: Network, method: str, drive: Drive, master: str | None) -> None:
    """Refuse a drive or a master that these blocks cannot serve. Collective."""
    tree = network.tree
    lacking = [
        f"the black box {tree.batches[group.source or 0].block_name(0)} has no {drive} callback"
        for group in network.groups
        if drive not in group.subsystem.drives
    ]
    refuse_any(tree, method, lacking)
    if not network.convex and method == "primal":
        raise NotApplicable(method, "it needs convex blocks; use interior-point, dual or prox")
    if not network.convex and master not in (None, "subgradient"):
        raise NotApplicable(method, "cuts need convex blocks; use --master subgradient")
    if master == "bisection":
        pins = int(network.by_net(np.ones(len(network.net))).sum())
        shared = len(network.constraints if method == "primal" else network.variables)
        if network.nets != 1:
            raise NotApplicable(method, f"bisection needs one port, and there are {network.nets}")
        if shared and pins > 2:
            what = "allocations" if method == "primal" else "prices"
            raise NotApplicable(method, f"bisection needs one unknown, and there are {pins} {what}")
