import csv
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from thevopt.formats.solution import csv_chunks
from thevopt.problem.result import Rows

NAMES = st.text(st.sampled_from("=+-@\t\r\n ,;\"'aé1"), max_size=5)


@settings(max_examples=60)
@given(NAMES, NAMES, st.floats(allow_nan=False))
def test_names_stay_text_and_numbers_stay_exact(block, name, value):
    text = "".join(csv_chunks([Rows("voltage", block, [name], np.array([value]))]))
    _, row = csv.reader(io.StringIO(text, newline=""))
    assert (row[0], float(row[3]), row[4]) == ("voltage", value, "")
    for cell, original in ((row[1], block), (row[2], name)):
        assert cell in (original, "'" + original)
        assert not cell.lstrip(" ").startswith(tuple("=+-@\t\r"))


def test_a_large_block_comes_in_pieces():
    count = 50_000
    names = [f"x{index}" for index in range(count)]
    chunks = list(
        csv_chunks([Rows("variable", "root", names, np.arange(count) / 3, np.ones(count))])
    )
    assert max(map(len, chunks)) < 1 << 20
    assert "".join(chunks).splitlines()[-1] == f"variable,root,x49999,{49999 / 3},1.0"
