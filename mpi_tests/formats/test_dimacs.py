import pytest

from thevopt import InputError
from thevopt.formats.dimacs import read_flow


def test_a_file_with_comments_capitals_and_tabs(tmp_path):
    (tmp_path / "f.min").write_text("c-- x\n\nP MIN 3 1\n n 3 -2.5\nA\t1\t3\t1\tinf\t-4")
    data = read_flow(tmp_path / "f.min")
    assert data.supply.tolist() == [0, 0, -2.5]
    arc = (data.tails, data.heads, data.lower, data.upper, data.cost)
    assert [each.item() for each in arc] == [0, 2, 1, float("inf"), -4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("c nothing", "has no line 'p min"),
        ("a 1 2 0 1 1", ":1: 'p min NODES ARCS' must come first"),
        ("p max 2 1", ":1: the problem is 'max'"),
        ("p min 2 2|a 1 2 0 1 1", ":1: promises 2 arcs and has 1; it may be cut short"),
        ("p min 2 1|a 1 3 0 1 1", ":2: '3' is not a node from 1 to 2"),
        ("p min 2 1|a 1 2 0 1", ":2: expected 'a FROM"),
        ("p min 2 1|a 1 2 0 1 nan", ":2: 'nan' is not a number"),
        ("p min 2 0|n 1 1|n 1 2", ":3: node 1 already has a supply"),
        ("p min 99999999999999 0", ":1: '99999999999999' is not a count"),
    ],
)
def test_faults_name_their_line(tmp_path, text, message):
    (tmp_path / "f.min").write_text(text.replace("|", "\n"))
    with pytest.raises(InputError, match=message):
        read_flow(tmp_path / "f.min")
