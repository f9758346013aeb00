"""Reading and writing MATPOWER cases."""

import random
import re
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mpi_tests.formats.mutation import mutated
from mpi_tests.models.power_cases import BRANCH, BUS, COST, GEN, case_text, tables
from thevopt.errors import InputError, InputWarning
from thevopt.formats.matpower import read_case
from thevopt.formats.matpower_writer import write_case

CLEAN = case_text()
#: The line on which a statement after the tables stands.
AFTER = CLEAN.count("\n") + 1


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "six.m").write_text(text)
        return read_case(tmp_path / "six.m")

    return from_text


def version_one(text):
    outputs = "function [baseMVA, bus, gen, branch, areas, gencost] = six"
    return text.replace("function mpc = six", outputs).replace("mpc.", "")


FORMS = {
    "commas": lambda text: re.sub(r"(?<=\d)\t", ", ", text),
    "no_semicolons": lambda text: text.replace(";\n", "\n"),
    "one_line_tables": lambda text: text.replace(";\n\t", "; "),
    "comments": lambda text: text.replace(";\n", "; % it's [not] data; 1 2\n"),
    "block_comment": lambda text: text + "%{\nmpc.baseMVA = 1;\n%}\n",
    "continuation": lambda text: text.replace("\t230\t", " ... more\n 230 "),
    "arithmetic": lambda text: text.replace("\t230\t", "\t460/sqrt(4)\t").replace(
        "-120", "-2 * 60"
    ),
    "fortran_exponent": lambda text: text.replace("\t230\t", "\t2.3D2\t"),
    "another_struct": lambda text: text.replace("mpc", "grid"),
    "script": lambda text: text.partition("\n")[2],
    "closing_end": lambda text: text.replace("= six", "= six()") + "end\n",
    "result_columns": lambda text: text.replace("0.94;", "0.94 31.2 0 0 NaN 7;"),
    "names": lambda text: text + "mpc.bus_name = {\n'A % ]';\n'O''Hare }';\n};\nmpc.a.b = \"x\";",
    "version_one": version_one,
}


@pytest.mark.parametrize("form", FORMS)
def test_other_ways_to_write_a_case_read_the_same(read, form):
    case = read(FORMS[form](CLEAN))
    assert case.base_mva == 100.0
    assert case.bus.tolist() == BUS
    assert case.gen[:, :10].tolist() == GEN and not case.gen[:, 10:].any()
    assert case.branch[:, :11].tolist() == [row[:11] for row in BRANCH]
    assert case.gencost.tolist() == COST


def test_assignments_after_the_tables_are_applied(read):
    case = read(
        CLEAN
        + """define_constants;
        [GEN_BUS, P, Q, ~, ~, ~, ~, ~, ~, ~, ...
            MU] = idx_gen;
        pf = 0.8; z = mpc.bus(1, BASE_KV)^2 / mpc.baseMVA;
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / z;
        mpc.bus(:, QD) = mpc.bus(:, PD) * tan(acos(pf));
        mpc.gen(2:end, P) = [MU; -2^2];
        mpc.branch(end, ANGMIN) = -10;
        scale = [2 -1 - 2];
        mpc.gencost(1, COST + 1) = scale(2);
        mpc.gen = [mpc.gen; mpc.gen(1, :)]; mpc.gencost = [mpc.gencost; mpc.gencost(3, :)];
        """
    )
    assert case.branch[:, 2:4] == pytest.approx(np.array(BRANCH)[:, 2:4] / 529.0)
    assert case.bus[:, 3] == pytest.approx(0.75 * np.array(BUS)[:, 2])
    assert case.gen[:, 1].tolist() == [0, 22, -4, 0]
    assert (case.branch[-1, 11], case.gencost[0, 5]) == (-10, -3)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("for k = 1:3", "'for k = 1:3' is not a simple assignment"),
        ("system('ls')", "is not a simple assignment"),
        ("[a, b] = size(mpc.bus);", "is not a simple assignment"),
        ("mpc = scale_load(2, mpc);", "'scale_load' is not a number, a variable or a supported"),
        ("mpc.bus(:, PD) = 0;", "'PD' is not a number"),
        ("mpc.bus(7, 3) = 0;", "index 7 of mpc.bus is not a whole number from 1 to 6"),
        ("mpc.bus(:, 3) = [1 2];", "cannot put 1 by 2 values in 6 by 1 places"),
        ("x = mpc.bus * mpc.bus;", "matrix operation"),
        ("x = 1:1e12;", "the range is too long"),
        ("x = " + "(" * 500, "nested too deeply"),
        ("x = 'open", "the string does not end"),
        ("mpc.A = [1 0 0];", "user constraints"),
        ("mpc.version = '3';", "is not 1 or 2"),
        ("mpc.baseMVA = 0;", "must be one positive number"),
    ],
)
def test_other_statements_are_refused_by_line(read, statement, cause):
    with pytest.raises(InputError, match=f"six.m:{AFTER}: .*{re.escape(cause)}"):
        read(CLEAN + statement)


@pytest.mark.parametrize(
    ("table", "row", "changes", "line", "cause"),
    [
        ("bus", 2, {2: np.nan}, 7, "PD is nan"),
        ("bus", 2, {0: 20}, 7, "bus 20 is defined twice"),
        ("bus", 0, {1: 5}, 5, "type 5 is not"),
        ("gen", 1, {0: 21}, 14, "bus 21 is not in mpc.bus"),
        ("branch", 6, {1: 61}, 24, "bus 61 is not in mpc.bus"),
        ("branch", 0, {2: 0, 3: 0}, 18, "the impedance is 0"),
        ("branch", 0, {3: np.inf}, 18, "BR_X is inf"),
        ("gencost", 1, {3: 4}, 28, "NCOST is 4"),
        ("gencost", 2, {0: 3}, 29, "model 3"),
    ],
)
def test_a_wrong_row_is_named_with_its_line(read, table, row, changes, line, cause):
    case = tables()
    case[table][row, list(changes)] = list(changes.values())
    with pytest.raises(InputError, match=f"six.m:{line}: mpc.{table} row {row + 1}: {cause}"):
        read(case_text(case))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN[: CLEAN.index("\t20\t35")], "ends inside the table that starts on line 17"),
        (CLEAN.replace("\t90\t30", "\t90"), ":7: this row has 12 columns, but the first has 13"),
        (CLEAN.replace("\t90\t30", "\t9O\t30"), ":7: a number runs into 'O'"),
        (CLEAN[: CLEAN.index("mpc.gencost")], "mpc.gencost is missing"),
        (case_text(tables(gencost=COST[:2])), "has 2 rows, but there are 3"),
        (case_text(tables(gencost=[[1, 0, 0, 2, 5, 0, 5, 1]] * 3)), "outputs do not increase"),
        ("", "is empty"),
    ],
    ids=range(7),
)
def test_a_damaged_file_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_data_of_extensions_is_not_dropped_silently(read):
    with pytest.warns(InputWarning, match=f":{AFTER}: the reserves are left out"):
        read(CLEAN + "mpc.reserves.req = 25;")


def test_any_damage_gives_a_case_or_an_input_error(read):
    text, rng, readable = (
        FORMS["names"](FORMS["arithmetic"](CLEAN)).replace("\t", " "),
        random.Random(0),
        0,
    )
    for _ in range(200):
        with suppress(InputError), warnings.catch_warnings(action="error"):
            read(mutated(text, rng))
            readable += 1
    assert 0 < readable < 200


@settings(
    max_examples=25, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=6, max_size=6),
    st.text(st.characters(min_codepoint=32, max_codepoint=126)),
)
def test_a_written_case_reads_back_exactly(read, tmp_path, loads, name):
    case = replace(read(CLEAN), extras={"bus_name": [[name], ["b"]]})
    case.bus[:, 2] = loads
    case.gen[0, 3:5] = np.inf, -np.inf
    write_case(tmp_path / "2 out.m", case, "one\nmpc.baseMVA = 5;")
    again = read_case(tmp_path / "2 out.m")
    assert (again.name, again.base_mva, again.extras) == ("case2_out", 100.0, case.extras)
    for table in ("bus", "gen", "branch", "gencost"):
        assert np.array_equal(getattr(again, table), getattr(case, table))


def test_nested_block_comments_and_octave_comments_in_a_table(tmp_path):
    more = "%{\n%{\nx\n%}\nmpc.baseMVA = 1;\n%}\nmpc.x = [1 2 # [3]\n3 4];"
    (tmp_path / "a.m").write_text(case_text(more=more))
    case = read_case(tmp_path / "a.m")
    assert (case.base_mva, case.extras["x"].tolist()) == (100.0, [[1, 2], [3, 4]])


def test_a_decimal_comma_that_keeps_the_rows_even_is_pointed_out(tmp_path):
    (tmp_path / "a.m").write_text(case_text().replace("3\t0.0", "3\t0,0"))
    with pytest.warns(InputWarning, match=r"a.m:27: .* write decimals with a point"):
        read_case(tmp_path / "a.m")
