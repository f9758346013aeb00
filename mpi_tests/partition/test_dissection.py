import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from thevopt.partition.dissection import dissect
from thevopt.partition.graph import Graph


@settings(max_examples=40)
@given(st.integers(0, 150), st.integers(1, 9), st.sampled_from([0, 1000]), st.integers(1, 4))
def test_edges_join_a_region_only_to_itself_or_an_ancestor(vertices, parts, flat, ranks):
    tails = np.repeat(np.arange(vertices), 2)
    heads = (tails + np.random.default_rng(parts).integers(1, 6, len(tails))) % max(vertices, 1)
    torn = dissect(Graph.of_edges(vertices, tails, heads), parts, flat)
    paths = [region.path for region in torn.regions]
    for one, other in zip(torn.home[tails], torn.home[heads], strict=True):
        assert all(a == b for a, b in zip(paths[one], paths[other], strict=False))
    assert all(path[:-1] in paths for path in paths)
    owned = [torn.owned(rank, ranks) for rank in range(ranks)]
    assert owned[0][0] == 0
    assert sorted(index for mine in owned for index in mine) == list(range(len(paths)))
