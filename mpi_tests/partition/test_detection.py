"""Graph partitions and structure detection, on matrices whose structure is known."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from mpi_tests.models.linear_cases import angular, model_of, reducible, shuffled, staircase
from thevopt.models.linear_blocks import MatrixCutter, owners, pattern_of
from thevopt.partition import detection
from thevopt.partition.detection import NO_STRUCTURE, RowNames, detect
from thevopt.partition.graph import (
    SEPARATOR,
    Graph,
    components,
    partition,
    separated_halves,
    separator_of,
)
from thevopt.problem.merging import merge


def grid_edges(side):
    nodes = np.arange(side * side).reshape(side, side)
    return np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()], np.r_[
        nodes[1:].ravel(), nodes[:, 1:].ravel()
    ]


def grid_flow(side):
    tails, heads = grid_edges(side)
    arcs = np.arange(len(tails))
    matrix = sp.coo_matrix(
        (np.r_[arcs * 0 + 1, arcs * 0 - 1], (np.r_[tails, heads], np.r_[arcs, arcs]))
    )
    return model_of(np.ones(len(arcs)), matrix, 0, 0)


def checked(model, ranks=1, blocks=None, names=None):
    """Detect, and check that each entry joins a block to itself or to an ancestor."""
    pattern = pattern_of(model)
    structure = detect(pattern, ranks, blocks, names)
    assert list(structure.paths) == sorted(set(structure.paths))
    ends = structure.blocks[pattern.tails], structure.blocks[pattern.heads]
    for one, other in set(zip(*ends, strict=True)):
        upper, lower = structure.paths[min(one, other)], structure.paths[max(one, other)]
        assert lower[: len(upper)] == upper
    return structure, pattern.ports(structure.top_level())


def test_components_agree_with_scipy():
    for seed in range(20):
        tails, heads = np.random.default_rng(seed).integers(200, size=(2, 10 * seed))
        graph = sp.coo_matrix((np.ones(len(tails)), (tails, heads)), shape=(200, 200))
        expected = connected_components(graph, directed=False)[1]
        assert components(200, tails, heads).tolist() == expected.tolist()


def test_a_separator_of_a_grid_is_short_balanced_and_repeatable():
    tails, heads = grid_edges(40)
    graph = Graph.of_edges(1600, tails, heads)
    labels = separator_of(graph, partition(graph, 4))
    inside = (labels[tails] != SEPARATOR) & (labels[heads] != SEPARATOR)
    assert (labels[tails][inside] == labels[heads][inside]).all()
    separator, *parts = np.bincount(labels + 1)
    assert separator <= 1.25 * 79
    assert max(parts) <= 1.15 * min(parts)
    assert labels.tolist() == separator_of(graph, partition(graph, 4)).tolist()


def test_two_grids_that_meet_in_five_hubs_are_separated_there():
    tails, heads = grid_edges(20)
    spokes = np.random.default_rng(0).integers(400, size=1000) + np.repeat([0, 400], 500)
    graph = Graph.of_edges(
        805, np.r_[tails, tails + 400, spokes], np.r_[heads, heads + 400, 800 + np.arange(1000) % 5]
    )
    labels = separated_halves(graph)
    assert np.flatnonzero(labels == SEPARATOR).tolist() == list(range(800, 805))
    assert np.bincount(labels + 1).tolist() == [5, 400, 400]


@pytest.mark.parametrize(("rows", "columns"), [(0, 0), (4, 0), (0, 3), (4, 3)])
def test_linking_rows_and_columns_are_found_after_shuffling(rows, columns):
    structure, ports = checked(shuffled(angular(40, rows, columns)), blocks=40)
    assert ports == rows + columns
    assert np.bincount(structure.blocks).tolist() == [rows + columns] + [16] * 40


def test_small_unequal_components_are_joined():
    structure, ports = checked(shuffled(angular(300, 4, size=(12, 20))), ranks=2)
    assert (ports, len(structure.leaves())) == (4, 8)


@pytest.mark.parametrize("symmetric", [False, True])
def test_equal_components_become_one_batch_in_any_order(symmetric):
    model = angular(50, 2, 2, same=True)
    if symmetric:
        ring = np.hstack([np.eye(6) + np.roll(np.eye(6), 1, 0)] * 2)
        matrix = sp.vstack([sp.block_diag([ring] * 50), np.ones((1, 600))])
        model = model_of(np.ones(600), sp.csr_matrix(matrix.toarray()), 1, 1)
    model = shuffled(model)
    structure, _ = checked(model)
    cutter = MatrixCutter(model, structure, named=False)
    assert [batch.count for batch in merge(map(cutter.batch, range(51)))] == [1, 50]


def test_very_many_tiny_twins_are_taken_several_at_a_time():
    count = 20_003
    matrix = sp.hstack([np.ones((count, 3)), sp.eye(count), -sp.eye(count)]).tocsr()
    model = shuffled(model_of(np.ones(2 * count + 3), matrix, 1, 1))
    structure, ports = checked(model)
    batches = merge(map(MatrixCutter(model, structure, False).batch, range(len(structure.paths))))
    assert (ports, sorted(batch.count for batch in batches)) == (3, [1, 1, 200])


def test_more_blocks_than_there_can_be():
    assert 60 < len(checked(staircase(20), blocks=10**12)[0].leaves()) <= 180


def test_periods_in_names_give_the_cut():
    model = staircase(120)
    names = RowNames(model.constraint_names, np.arange(480))
    structure, ports = checked(model, blocks=4, names=names)
    assert "names" in structure.origin
    assert ports <= 3 * 3
    assert checked(shuffled(model), blocks=4)[1] <= 1.5 * 3 * 3


def test_a_large_master_is_nested(monkeypatch):
    monkeypatch.setattr(detection, "LARGE_MASTER", 80)
    model = grid_flow(60)
    structure, ports = checked(model, ranks=7)
    assert max(map(len, structure.paths)) >= 2
    assert ports <= 1.3 * 60
    work = pattern_of(model).work
    loads = np.bincount(owners(structure, work, 7)[structure.blocks], work)
    assert (len(loads), loads.max() < 1.3 * loads.mean()) == (7, True)


@pytest.mark.parametrize(("rows", "height", "leaves"), [(300, 60, 2), (1500, 5, 1)])
def test_without_structure_it_says_so_and_cuts_only_if_the_master_is_light(rows, height, leaves):
    entries = np.arange(3 * rows * height)
    places = np.random.default_rng(0).integers(rows, size=len(entries)), entries // height
    model = model_of(np.ones(3 * rows), sp.coo_matrix((1.0 + entries, places)).tocsr(), 0, 1)
    alone, shared = checked(model)[0], checked(model, ranks=2)[0]
    assert (alone.origin, len(alone.paths)) == (NO_STRUCTURE, 1)
    assert (shared.origin.startswith(NO_STRUCTURE), len(shared.leaves())) == (True, leaves)


@pytest.mark.filterwarnings("error")
def test_any_matrix_gets_a_valid_structure():
    for seed in range(120):
        model = reducible(seed, quadratic=seed % 2)
        checked(model, ranks=1 + seed % 3)
        found = len(checked(model, blocks=3)[0].leaves())
        assert found == 3 or (found < 3 and (seed % 2 or len(model.cost) < 3))
