"""From a whole model to the blocks that are solved: presolve, then tearing. On rank 0 alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Integers
from thevopt.formats.dec import Annotation
from thevopt.formats.linear import LinearModel
from thevopt.models.linear_blocks import pattern_of
from thevopt.partition.detection import RowNames, detect
from thevopt.partition.graph import SEPARATOR
from thevopt.partition.pattern import Pattern, shrunk, without_strays
from thevopt.partition.skeleton import dense_vertices
from thevopt.partition.structure import Structure, labels_from_rows, one_level
from thevopt.presolve.program import Limits
from thevopt.presolve.rounds import Postsolve, presolve, unchanged
from thevopt.presolve.stand_ins import without_stand_ins


@dataclass(frozen=True)
class Source:
    """A model as the user gave it, with its sense settled, and how they want it torn."""

    model: LinearModel
    annotation: Annotation | None = None
    blocks: int | None = None

    def minimisation(self) -> LinearModel:
        return negated(self.model) if self.model.maximize else self.model


@dataclass(frozen=True)
class Plan:
    """How the blocks that are solved relate to the model."""

    postsolve: Postsolve
    #: The blocks of what presolve left.
    structure: Structure
    #: Whether bounds that stand for infinity were dropped.
    relaxed: bool


def negated(model: LinearModel) -> LinearModel:
    hessian = replace(model.hessian, values=-model.hessian.values)
    return replace(model, cost=-model.cost, constant=-model.constant, hessian=hessian)


def make_plan(source: Source, ranks: int, reduce: bool) -> tuple[LinearModel, Plan]:
    """Return the model to solve, in the user's sense, and the way back to theirs."""
    model, variables = source.model, len(source.model.cost)
    labels = None if source.annotation is None else _annotated(model, source.annotation)
    reduced, postsolve, relaxed = model, unchanged(model), None
    if reduce:
        groups = None if labels is None else (labels[:variables], labels[variables:])
        given = source.minimisation()
        relaxed = without_stand_ins(given)
        reduced, postsolve = presolve(relaxed or given, Limits(groups))
        reduced = negated(reduced) if model.maximize else reduced
    pattern = pattern_of(reduced)
    if labels is not None:
        left = without_strays(pattern, labels[_survivors(model, postsolve)])
        structure = one_level(left, "the .dec file")
    else:
        names = RowNames(model.constraint_names, postsolve.rows)
        structure = detect(pattern, ranks, source.blocks, names)
    if reduce and postsolve.proof is None and len(structure.leaves()) < (source.blocks or 0):
        return make_plan(source, ranks, reduce=False)
    return reduced, Plan(postsolve, structure, relaxed is not None)


def _annotated(model: LinearModel, annotation: Annotation) -> Integers:
    return labels_from_rows(pattern_of(model), annotation.constraints, annotation.variables)


def _survivors(model: LinearModel, postsolve: Postsolve) -> Integers:
    return np.concatenate([postsolve.columns, postsolve.rows + len(model.cost)])


def original_structure(source: Source, plan: Plan) -> Structure:
    """Give what presolve removed to the block that it touches, or to the root if it joins two."""
    pattern, structure = pattern_of(source.model), plan.structure
    survivors = _survivors(source.model, plan.postsolve)
    labels = np.full(pattern.vertices, SEPARATOR)
    labels[survivors] = structure.blocks - 1
    if len(survivors) < pattern.vertices and len(structure.paths) > 1:
        removed = np.ones(pattern.vertices, bool)
        removed[survivors] = False
        pieces = pattern.pieces(~removed | dense_vertices(pattern))
        labels = shrunk(pattern, _attached(pattern, labels, pieces))
        labels[survivors] = structure.blocks - 1
    return Structure(structure.paths, labels + 1, structure.origin)


def _attached(pattern: Pattern, labels: Integers, pieces: Integers) -> Integers:
    near, far = pattern.border(labels)
    touching = (pieces[near] != SEPARATOR) & (labels[far] != SEPARATOR)
    piece, block = pieces[near[touching]], labels[far[touching]]
    homes = np.full(pieces.max() + 2, SEPARATOR)
    homes[piece] = block
    homes[piece[homes[piece] != block]] = SEPARATOR
    return np.where(pieces == SEPARATOR, labels, homes[pieces])
