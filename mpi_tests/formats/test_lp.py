"""The CPLEX LP reader and the .dec reader."""

import numpy as np
import pytest

from mpi_tests.models.linear_cases import highs_solution, matrices, quiet_highs
from thevopt.errors import InputError, InputWarning
from thevopt.formats.dec import MASTER, read_dec, write_dec
from thevopt.formats.lp import read_lp
from thevopt.formats.text import read_text

INF = np.inf
PLANT = """\\ A comment, with Subject To and End in it
\\* Pyomo's kind
   of comment *\\
MAXIMIZE
 profit: 3x + 2.5 flow[a,-1] - gen
   + 1e1 + x - [ 2 x ^ 2 + 4 x * gen + 6 gen^2 ] / 2
Subject To
 end: x + flow[a,-1] =< 4   \\ a row may be called end
 - x + 2 * gen > -1.5E+0
 range: -2 <= x - gen + 1 <= 6
 c2: 3 >= x + x
 same: gen
   = 1
Bounds
 -inf <= x <= 1e30
 gen free
 flow[a,-1] <= 7
 2 <= flow[a,-1]
End
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "m.lp").write_bytes(text.encode(encoding))
    return read_lp(tmp_path / "m.lp")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLANT, "utf-8"),
        (PLANT.replace("\n", "\r\n"), "utf-16"),
        (PLANT.replace(" ", "\t").replace("Subject\tTo\n", "s.t.\n").rstrip(), "utf-8-sig"),
        (PLANT.lower().replace("maximize\n", "max ").replace("subject to\n", "st "), "latin-1"),
    ],
    ids=["plain", "windows", "tabs", "short"],
)
def test_every_form_of_statement(tmp_path, text, encoding):
    model = read(tmp_path, text, encoding)
    matrix, hessian = matrices(model)
    assert (model.maximize, model.objective_name, model.constant) == (True, "profit", 10.0)
    assert model.variable_names == ["x", "flow[a,-1]", "gen"]
    assert model.constraint_names == ["end", "c2_", "range", "c2", "same"]
    assert model.cost.tolist() == [4, 2.5, -1]
    assert hessian.toarray().tolist() == [[-2, 0, -2], [0, 0, 0], [-2, 0, -6]]
    assert matrix.toarray().tolist() == [[1, 1, 0], [-1, 0, 2], [1, 0, -1], [2, 0, 0], [0, 0, 1]]
    assert model.row_lower.tolist() == [-INF, -1.5, -3, -INF, 1]
    assert model.row_upper.tolist() == [4, INF, 5, 3, 1]
    assert (model.lower.tolist(), model.upper.tolist()) == ([-INF, 2, -INF], [INF, 7, INF])


def test_integers_are_marked_and_binaries_bounded(tmp_path):
    text = "min\nx + y + z\nst\nx + y + z >= 1\nbounds\nz = 0\ngeneral\nx\nbinary\ny z\nsemi\nend"
    model = read(tmp_path, text)
    assert (model.integer.all(), model.integer_line) == (True, 8)
    assert model.upper.tolist() == [INF, 1, 0]


def test_empty_objective_and_rows_without_variables(tmp_path):
    model = read(tmp_path, "min\nobj:\nst\na: 0 >= -4\nb: <= 3\nc: 0 x >= 1\nend\n")
    assert (model.row_lower.tolist(), model.row_upper.tolist()) == ([-4, -INF, 1], [INF, 3, INF])
    assert len(model.matrix) == 0


@pytest.mark.parametrize("name", ["netlib/e226.mps.gz", "gcg/noswot.mps", "../qp/QAFIRO.QPS"])
def test_what_highs_writes_is_read_to_its_optimum(data, tmp_path, name):
    (tmp_path / "m.mps").write_text(read_text(data / "mps" / name))
    highs = quiet_highs()
    highs.readModel(str(tmp_path / "m.mps"))
    highs.writeModel(str(tmp_path / "m.lp"))
    highs.setOptionValue("solve_relaxation", True)
    highs.run()
    expected = highs.getInfo().objective_function_value
    assert highs_solution(read_lp(tmp_path / "m.lp"))[1] == pytest.approx(expected)


def test_a_bound_on_an_unknown_variable_warns(tmp_path):
    with pytest.warns(InputWarning, match=r"m.lp:6: variable 'steal'.*did you mean 'steel'"):
        read(tmp_path, "min\nsteel\nst\nsteel >= 1\nbounds\nsteal <= 3\nend\n")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("End\n", "", r":18: the file is cut short"),
        ("End\n", "End\nx >= 1\n", r":20: the file goes on after End"),
        ("MAXIMIZE", "MAXIMUS", r":4: an LP file begins with Minimize or Maximize, not 'MAXIMUS'"),
        ("2.5 flow", "nan flow", r":5: 'nan' is not a finite number"),
        ("2.5 flow", "1e999 flow", r":5: '1e999' is not a finite number"),
        ("2.5 flow", "2,5 flow", r":5: expected a variable, not ',5'"),
        ("=< 4", "=< nan", r":8: expected a number, not 'nan'"),
        ("=< 4", "<> 4", r":8: expected <=, >= or =, not '<>'"),
        ("=< 4", "=< 4 gen", r":8: a constraint's right side must be a single number"),
        ("=< 4", "= 1 -> x >= 2", r":8: indicator constraints are not supported"),
        ("x + x", "[ x ^ 2 ]", r":11: quadratic constraints are not supported"),
        ("<= 6", ">= 6", r":10: the two relations of a range"),
        ("same:", "range:", r":12: constraint 'range' is defined twice"),
        ("x ^ 2", "x ^ 3", r":6: expected \^ 2"),
        ("End\n", "SOS\n s1: S1:: x:1 gen:2\nEnd\n", r":19: the SOS section is not supported"),
    ],
)
def test_errors_name_the_line(tmp_path, old, new, message):
    head, _, tail = PLANT.rpartition(old)
    with pytest.raises(InputError, match="m.lp" + message):
        read(tmp_path, head + new + tail)


@pytest.mark.filterwarnings("ignore::thevopt.errors.InputWarning")
def test_damage_is_read_or_refused_but_never_crashes(tmp_path):
    rng = np.random.default_rng(0)
    for cut in range(len(PLANT) - 2):
        with pytest.raises(InputError):
            read(tmp_path, PLANT[:cut].removesuffix("end") if cut % 2 else PLANT[:cut] + "\n+")
    refused = 0
    for place in rng.integers(len(PLANT), size=600):
        other = rng.choice([*"+-:[]<=^*/.0e \n", "", "inf"])
        try:
            read(tmp_path, PLANT[:place] + other + PLANT[place + 1 :])
        except InputError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize("name", ["gcg/gap8_4.txt.lp", "gcg/N1C1W4_M.BPP.lp"])
def test_public_files_give_the_optimum_of_highs(data, name):
    highs = quiet_highs()
    highs.readModel(str(data / "mps" / name))
    highs.setOptionValue("solve_relaxation", True)
    highs.run()
    expected = highs.getInfo().objective_function_value
    assert highs_solution(read_lp(data / "mps" / name))[1] == pytest.approx(expected)


ROWS, COLUMNS = ["a", "b c", "block", "link"], ["x", "y"]
DEC = "\\ comment\npresolved\n0\nNBLOCKS 2\nBLOCK 0\na\n\nBLOCK 1\nb c\nblock\nMASTERCONSS\nlink\n"


def annotation(tmp_path, text):
    (tmp_path / "m.dec").write_text(text)
    return read_dec(tmp_path / "m.dec", ROWS, COLUMNS)


def test_dec_is_read_and_written(tmp_path):
    found = annotation(tmp_path, DEC + "BLOCKVARS 1\ny\n")
    assert (found.constraints.tolist(), found.variables.tolist()) == (
        [0, 1, 1, MASTER],
        [MASTER, 1],
    )
    write_dec(tmp_path / "out.dec", ROWS, np.array([7, MASTER, 3, 7]))
    assert read_dec(tmp_path / "out.dec", ROWS, COLUMNS).constraints.tolist() == [1, MASTER, 0, 1]


def test_dec_takes_unlisted_constraints_as_linking(tmp_path):
    with pytest.warns(InputWarning, match="taken as linking: 1, from 'link'"):
        assert annotation(tmp_path, DEC.removesuffix("link\n")).constraints[3] == MASTER


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("link", "lnk", r":12: constraint 'lnk' is not in the model \(did you mean 'link'"),
        ("link", "a", r":12: constraint 'a' is listed in two blocks"),
        ("BLOCK 1", "BLOCK 3", r":8: block 3 is beyond NBLOCKS"),
        ("BLOCK 1", "BLOCK one", r":8: BLOCK needs a whole number"),
        ("NBLOCKS 2", "NBLOCKS 3", r":12: NBLOCKS is 3, but"),
        ("BLOCK 0\n", "", r":5: expected NBLOCKS, BLOCK or MASTERCONSS, not 'a'"),
    ],
)
def test_dec_errors_name_the_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match="m.dec" + message):
        annotation(tmp_path, DEC.replace(old, new))
