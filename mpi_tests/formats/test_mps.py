import random
import warnings

import highspy
import numpy as np
import pytest
from scipy import sparse

from mpi_tests.formats.mutation import mutated
from thevopt.errors import InputError, InputWarning
from thevopt.formats import text
from thevopt.formats.linear import refuse_integers
from thevopt.formats.mps import read_mps

inf = np.inf
pytestmark = pytest.mark.filterwarnings("error")

PLAIN = """\
* A comment
NAME          DEMO
ROWS
 N  COST
 L  LIM
 G  NEED
 E  BAL
COLUMNS
    X         COST      1.0            LIM       2.0
    X         BAL       -1.0
    Y         COST      -3.0           NEED      1000.0
    Z         BAL       1.0
RHS
    B         LIM       4.0            NEED      5.0
    B         COST      -7.0
RANGES
    R         LIM       2.5
BOUNDS
 UP BND       X         8.0
 MI BND       Y
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def parsed(content):
        (tmp_path / "m.mps").write_text(content)
        return read_mps(tmp_path / "m.mps")

    return parsed


def dense(triplets, shape):
    return sparse.coo_matrix((triplets.values, (triplets.rows, triplets.columns)), shape).toarray()


def before_end(section):
    return PLAIN.replace("ENDATA", section + "\nENDATA")


SPELLINGS = {
    "plain": PLAIN,
    "free": "\n".join(
        " " * line.startswith(" ") + " ".join(line.split()) for line in PLAIN.split("\n")
    ),
    "flush left": "\n".join(line.strip() for line in PLAIN.split("\n")).replace("B  ", "RHS"),
    "tabs and blank lines": PLAIN.replace("    ", "\t").replace("\n", "\n \n").rstrip(),
    "lower case": PLAIN.lower(),
    "no set names": PLAIN.replace("    B ", "      ")
    .replace("    R ", "      ")
    .replace("BND", "   "),
    "set on the header": PLAIN.replace("RHS\n", "RHS           B\n"),
    "fortran": PLAIN.replace("1000.0", "1D3").replace("2.5", ".25d+1"),
    "spaces in names": PLAIN.replace("LIM ", "LIM")
    .replace("LIM", "L IM")
    .replace("X  ", "X 1")
    .replace("B  ", "B 1"),
    "continued column": PLAIN.replace("X         BAL", "          BAL"),
    "dollar comments": PLAIN.replace("-1.0\n", "-1.0           $ a remark\n"),
    "column in two places": PLAIN.replace("    X         BAL       -1.0\n", "").replace(
        "RHS\n", " X BAL -1\nRHS\n"
    ),
    "second N row": PLAIN.replace(" G ", " N  MORE\n G ").replace(
        "RHS\n", " Z MORE 9\nRHS\n B MORE 1\n"
    ),
    "objname": PLAIN.replace("ROWS\n", "OBJNAME\n COST\nROWS\n N  FIRST\n").replace(
        "RHS\n", " Z FIRST 9\nRHS\n"
    ),
    "infinities": before_end(" UP BND Y 1e30\n UP BND Z 1e20\n LO BND Y -Inf"),
}


@pytest.mark.parametrize("chunk", [1 << 20, 40])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_model(read, monkeypatch, spelling, chunk):
    monkeypatch.setattr(text, "_CHUNK_BYTES", chunk)
    model = read(SPELLINGS[spelling])
    assert (model.cost.tolist(), model.constant, model.maximize) == ([1, -3, 0], 7.0, None)
    assert dense(model.matrix, (3, 3)).tolist() == [[2, 0, 0], [0, 1000, 0], [-1, 0, 1]]
    assert (model.row_lower.tolist(), model.row_upper.tolist()) == ([1.5, 5, 0], [4, inf, 0])
    assert (model.lower.tolist(), model.upper.tolist()) == ([0, -inf, 0], [8, inf, inf])


@pytest.mark.parametrize(
    ("lines", "maximize"),
    [
        ("OBJSENSE MAX", True),
        ("OBJSENSE\n    MAXIMIZE", True),
        ("OBJSENSE\nmax", True),
        ("OBJSENSE\n MIN", False),
    ],
)
def test_sense(read, lines, maximize):
    assert read(PLAIN.replace("ROWS", lines + "\nROWS")).maximize is maximize


@pytest.mark.parametrize(
    ("row", "width", "expected"),
    [
        ("BAL", 2, (0, 2)),
        ("BAL", -2, (-2, 0)),
        ("NEED", -2, (5, 7)),
        ("LIM", -2, (2, 4)),
        ("BAL", 1e30, (0, inf)),
    ],
)
def test_ranges(read, row, width, expected):
    model = read(PLAIN.replace("LIM       2.5", f"{row} {width}"))
    index = model.constraint_names.index(row)
    assert (model.row_lower[index], model.row_upper[index]) == expected


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (" FX BND Z 3", (3, 3, False)),
        (" FR BND Z", (-inf, inf, False)),
        (" FR Z", (-inf, inf, False)),
        (" FR Z 0", (-inf, inf, False)),
        (" UP BND Z 3\n PL BND Z 0", (0, inf, False)),
        (" UP BND Z -2\n LO BND Z -5", (-5, -2, False)),
        (" LO BND Z 0\n UP BND Z -2", (0, -2, False)),
        (" BV BND Z", (0, 1, True)),
        (" LI BND Z 2\n UI BND Z 6", (2, 6, True)),
    ],
)
def test_bounds(read, lines, expected):
    model = read(before_end(lines))
    assert (model.lower[2], model.upper[2], model.integer[2]) == expected


def test_conventions_on_which_solvers_differ_are_warned_about(read):
    with pytest.warns(InputWarning, match=r"m.mps:21: column 'Z' has a negative upper bound"):
        assert read(before_end(" UP BND Z -2")).lower[2] == -inf
    with pytest.warns(InputWarning, match=r"m.mps:15: RHS has several sets"):
        assert read(PLAIN.replace("B         COST", "C         COST")).constant == 0.0
    with pytest.warns(InputWarning, match="QMATRIX is not symmetric"):
        assert read(before_end("QMATRIX\n X Y 4")).hessian.values.tolist() == [2]
    with pytest.warns(InputWarning, match="the two are added"):
        assert read(before_end("QUADOBJ\n X Y 4\n Y X 4")).hessian.values.tolist() == [8]
    with pytest.warns(InputWarning, match="PuLP"):
        assert read("*SENSE:Maximize\n" + PLAIN).maximize is True


def test_integer_markers(read):
    marked = PLAIN.replace("    X         COST", " M 'MARKER' 'INTORG'\n    X         COST")
    model = read(marked.replace("    Y         COST", " M 'MARKER' 'INTEND'\n    Y         COST"))
    assert model.integer.tolist() == [True, False, False]
    with pytest.raises(InputError, match=r"m.mps:10: variable 'X' is integer.*--relax-integers"):
        refuse_integers(model, "m.mps")
    with pytest.warns(InputWarning, match="taken as binary"):
        assert read(marked).upper.tolist() == [8, inf, 1]


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n X X 2\n X Y -1\n Y Y 4",
        "QUADOBJ\n X X 2 Y -1\n Y Y 4",
        "QSECTION COST\n X X 2\n Y X -1\n Y Y 4",
        "QMATRIX\n X X 2\n X Y -1\n Y X -1\n Y Y 4",
        "ENDATA\nNAME DEMO\nQMATRIX\n X X 2\n X Y -1\n Y X -1\n Y Y 4",
    ],
)
def test_quadratic_sections(read, section):
    hessian = dense(read(before_end(section)).hessian, (3, 3))
    assert hessian.tolist() == [[2, 0, 0], [-1, 4, 0], [0, 0, 0]]


MISTAKES = [
    (
        "NEED      1000.0",
        "NEEDS     1000.0",
        r"11: row 'NEEDS' is not in ROWS \(did you mean 'NEED'",
    ),
    ("1000.0", "NaN", "11: 'NaN' is not a number"),
    ("1000.0", "1e999", "11: '1e999' is not a finite number"),
    ("NEED      1000.0", "NEED", "11: expected a column's name"),
    ("Z         BAL", "X         BAL", "12: column 'X' has a second entry in row 'BAL'"),
    (" E  BAL", " E  NEED", "7: row 'NEED' is defined twice"),
    (" E  BAL", " Q  BAL", "7: expected N, E, L or G"),
    ("BND       Y", "BND       W", "20: column 'W' is not in COLUMNS"),
    (" MI BND       Y", " SC BND       Y         1", "20: semi-continuous"),
    (" MI BND       Y", " LO BND       Y         1e30", "20: a LO bound cannot be inf"),
    ("NEED      5.0", "BAL       1e30", "14: row 'BAL' cannot have the right-hand side inf"),
    ("RANGES", "RANGS", r"16: 'RANGS' is not a section \(did you mean 'RANGES'"),
    ("ENDATA\n", "", "20: the file ends without ENDATA"),
    ("ENDATA", "SOS\n S1 SOS s 1\nENDATA", r"21: SOS sections \(special ordered sets\)"),
    ("ENDATA", "QCMATRIX LIM\n X X 1\nENDATA", "21: QCMATRIX sections"),
    ("ENDATA", "QSECTION LIM\n X X 1\nENDATA", "21: quadratic constraints"),
    ("ROWS", "OBJSENSE UP\nROWS", "3: expected MIN or MAX"),
    ("ROWS", "OBJNAME LIM\nROWS", "3: objective 'LIM' is not an N row"),
    (PLAIN, "\n", " the file is empty"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_a_mistake_is_named_with_its_line(read, old, new, message):
    with pytest.raises(InputError, match="m.mps:" + message):
        read(PLAIN.replace(old, new))


def test_a_mistake_in_a_fixed_file_is_not_blamed_on_its_spaces(read):
    with pytest.raises(InputError, match=r"m\.mps:19: 'eight' is not a number"):
        read(SPELLINGS["spaces in names"].replace("8.0", "eight"))


def test_a_damaged_file_gives_a_sound_model_or_an_input_error(read):
    rng, accepted = random.Random(1), 0
    original = before_end(" BV BND Z\nQUADOBJ\n X X 2\n X Y -1")
    for _ in range(400):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            try:
                model = read(mutated(original, rng))
            except InputError as error:
                assert "m.mps:" in str(error)
                continue
        accepted += 1
        assert np.isfinite([model.constant, *model.cost, *model.matrix.values]).all()
        assert (np.append(model.lower, model.row_lower) < inf).all()
        assert (np.append(model.upper, model.row_upper) > -inf).all()
    assert 0 < accepted < 400


@pytest.mark.parametrize("name", ["forplan", "e226", "grow22", "noswot", "QAFIRO", "HS21"])
def test_public_files_are_read_as_highs_reads_them(reference, tmp_path, name):
    source = reference(name).files[0]
    (tmp_path / "m.mps").write_text(text.read_text(source))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "m.mps"))
    lp, model = highs.getLp(), read_mps(source)
    ours = model.cost, model.lower, model.upper, model.row_lower, model.row_upper, model.constant
    theirs = lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_, lp.offset_
    assert all(map(np.array_equal, ours, theirs))
    shape, a = (lp.num_row_, lp.num_col_), lp.a_matrix_
    matrix = sparse.csc_matrix((a.value_, a.index_, a.start_), shape).toarray()
    assert np.array_equal(dense(model.matrix, shape), matrix)
    assert model.hessian.values.sum() == pytest.approx(sum(highs.getModel().hessian_.value_))
