"""The HTML report."""

import base64
import io
import re
from contextlib import closing
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import thevopt
from mpi_tests.formats.samples import ACCENTED, LP, SAMPLES
from mpi_tests.harness.command import CHECKOUT
from mpi_tests.models.smps_cases import write
from thevopt.methods.monitor import Iteration
from thevopt.problem.result import Table, largest_values
from thevopt.report import charts, page_views
from thevopt.report.scenario_costs import cost_spread
from thevopt.report.structure import density

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*no --terminals")
MARKUP = "<script>alert('a&b\"')</script>"
# X1 = 1, X2 = a and X3 = b are forced. A scenario costs 10 + 2 a + a^2 / 2 + a b + b^2.
CHAIN = """\
NAME CHAIN
ROWS
 N COST
 E R1
 E R2
 E R3
COLUMNS
 X1 COST 7 R1 1
 X2 COST 2 R2 1
 X3 R3 1
RHS
 B COST -3 R1 1
QUADOBJ
 X3 X3 2
 X2 X3 1
 X2 X2 1
ENDATA
"""
CHAIN_TIME = "TIME CHAIN\nPERIODS\n X1 R1 T1\n X2 R2 T2\n X3 R3 T3\nENDATA\n"
CHAIN_STOCH = "INDEP DISCRETE\n B R2 2 .25\n B R2 4 .75\n B R3 1 .5\n B R3 3 .4\n B R3 5 .1"


class Page(HTMLParser):
    """A report's tags, attributes and pieces of text."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), [], []
        source = path.read_text("utf-8")
        self.feed(source)
        for drawing in re.findall("<svg.*?</svg>", source):
            ElementTree.fromstring(drawing)
        assert not self.tags & {"script", "link", "iframe", "a", "img"}
        for name, value in self.attributes:
            assert not name.startswith(("on", "src"))
            assert value.startswith("data:") if name == "href" else not re.search("nan|inf", value)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.texts.append(data)

    def after(self, text):
        return self.texts[self.texts.index(text) + 1]


def report(files, folder, comm, **options):
    problem = thevopt.read(files)
    thevopt.write_report(problem, thevopt.solve(problem, **options), folder / "out.html")
    comm.any(False)
    return Page(folder / "out.html")


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", SAMPLES)
def test_every_kind_of_problem(shared_path, comm, name):
    sample = SAMPLES[name]
    page = report(comm.share(comm.rank == 0 and sample.write(shared_path)), shared_path, comm)
    assert page.after("status") == "optimal"
    card = {"power": "power (W)"}.get(sample.key, sample.key)
    assert float(page.after(card)) == pytest.approx(sample.value)
    assert {"Structure", "Time", f"rank {comm.size - 1}"} <= set(page.texts)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("maximize", [False, True])
def test_scenario_costs_add_up_along_each_path(shared_path, comm, maximize):
    sign, core = 1, CHAIN
    if maximize:
        core = re.sub(r"(COST|X. X.) ", r"\1 -", CHAIN).replace("--", "")
        sign, core = -1, core.replace("ROWS", "OBJSENSE\n MAX\nROWS")
    problem = thevopt.read(write(shared_path, comm, CHAIN_STOCH, CHAIN_TIME, core))
    result = thevopt.solve(problem)
    with closing(problem._distribute(comm)) as tree:
        spread = cost_spread(tree, result._solution)
    costs = sign * np.array([19, 31, 51, 31, 47, 71])
    chances = np.outer([0.25, 0.75], [0.5, 0.4, 0.1]).ravel()
    assert spread.mean == pytest.approx(chances @ costs) == result.objective
    assert spread.deviation**2 == pytest.approx(np.cov(costs, aweights=chances, ddof=0))
    assert (spread.least, spread.greatest) == pytest.approx((costs.min(), costs.max()))
    assert list(spread.quantiles.values()) == pytest.approx(sorted(sign * np.array([19, 31, 71])))
    assert sorted(filter(None, spread.probabilities)) == pytest.approx(
        [0.025, 0.075, 0.125, 0.3, 0.475]
    )


def test_names_stay_text(tmp_path, comm):
    files = SAMPLES["smps"].write(tmp_path, lambda text: text.replace(ACCENTED, MARKUP).encode())
    problem = thevopt.read(files)
    problem.name = f"</title>{MARKUP}\x1b"
    thevopt.write_report(problem, thevopt.solve(problem), tmp_path / "out.html")
    page = Page(tmp_path / "out.html")
    assert float(page.after(MARKUP)) == pytest.approx(6)
    assert f"</title>{MARKUP}?" in page.texts


def test_prices_and_lines(tmp_path, comm):
    page = report(SAMPLES["matpower"].write(tmp_path), tmp_path, comm)
    assert "bus 2, price per MWh: 11.5" in page.texts
    assert "1 → 2" in page.texts
    page = report(CHECKOUT / "examples/three_areas.m", tmp_path, comm)
    assert "Loaded lines (the 14 fullest of 19)" in page.texts


@pytest.mark.ranks(1, 3)
def test_drop_map(shared_path, comm):
    assert "IR drop on the 1 V net" in report("grid:12x9", shared_path, comm).texts


@pytest.mark.ranks(1, 3)
def test_the_picture_has_children_before_their_parent(shared_path, comm):
    core = CHAIN.replace(" X3 R3 1", " X2 R3 1\n X3 R3 1")
    problem = thevopt.read(write(shared_path, comm, CHAIN_STOCH, CHAIN_TIME, core))
    with closing(problem._distribute(comm)) as tree:
        counts = density(tree).counts.sum(axis=0)
    expected = np.eye(9)
    expected[:3, 3] = expected[4:7, 7] = 1
    assert counts.tolist() == expected.tolist()


def test_a_circuit_shows_its_conductance_matrix(comm):
    with closing(thevopt.read("grid:5x1")._distribute(comm)) as tree:
        filled = density(tree).counts.sum(axis=0) > 0
    assert filled.tolist() == (abs(np.arange(5) - np.arange(5)[:, None]) <= 1).tolist()


def test_a_map_has_its_first_row_at_the_bottom():
    image = pytest.importorskip("matplotlib.image")
    drawing = charts.heat_map(np.array([[0.0, np.nan], [0.0, 5.0]]), (0, 1, 0, 1), "mV")
    pixels = image.imread(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', drawing)[1])))
    assert pixels[:, :, 3].tolist() == [[1, 1], [1, 0]]
    assert pixels[0, 1, :3].sum() < pixels[0, 0, :3].sum() == pixels[1, 0, :3].sum()


def test_a_problem_without_a_solution_shows_none(tmp_path, comm):
    (tmp_path / "m.lp").write_text(LP.replace(">= 4", ">= 40"), "utf-8")
    page = report(tmp_path / "m.lp", tmp_path, comm)
    assert (page.after("status"), page.after("objective")) == ("infeasible", "none")
    assert "Cause" in page.texts
    assert any(text.startswith("These constraints conflict") for text in page.texts)
    assert "Objective" not in page.texts


@pytest.mark.parametrize("method", ["interior-point", "primal", "prox"])
def test_a_stopped_solve_says_so(tmp_path, comm, method):
    page = report(SAMPLES["smps"].write(tmp_path), tmp_path, comm, method=method, max_iterations=1)
    assert page.after("status") == "iteration limit"
    assert "Convergence" in page.texts
    assert any("not optimal" in text for text in page.texts)


@pytest.mark.parametrize(
    "values", [[0, 0], [5], [1e-320, 0], [1e9, 1e9 + 1], [-1e299, 1e299], [np.nan, np.inf, 1]]
)
def test_awkward_numbers_stay_inside_a_chart(values):
    drawing = charts.line_chart({"y": (range(len(values)), values)}, "x", "y")
    places = np.array(re.findall('cx="(.*?)" cy="(.*?)"', drawing), float)
    assert len(places) == np.isfinite(values).sum()
    assert ((places >= 0) & (places <= (480, 300))).all()


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ([1217.262, 52.5, 0.0], ["1,217.26", "52.50", "0.00"]),
        ([145.0, 1.06], ["145.00", "1.06"]),
        ([44022.07, 0.0433], ["44,022.0700", "0.0433"]),
        ([2.0, 1e-9, np.inf], ["2", "1e-09", "inf"]),
        ([12345, -3.0], ["12345", "-3"]),
    ],
)
def test_a_columns_numbers_line_up(column, cells):
    html = page_views.table_panel(Table("", ["x"], [[value] for value in column]))
    assert re.findall("<td.*?>(.*?)</td>", html) == cells


def test_only_what_the_interior_leaves_is_shown_as_zero():
    table = largest_values("", str, np.array([1e9, 1.0, 1e-3, 1e-5]))
    assert [value for _, value in table.rows] == [1e9, 1.0, 1e-3, 0.0]


def test_a_wild_start_does_not_flatten_the_objective():
    values = [-1e9, 500.0, 14.0, 11.0, 10.5, 10.0]
    history = [Iteration(k, 0.0, {"objective": value}) for k, value in enumerate(values)]
    assert "from iteration 2" in page_views.convergence(history, True)[1]


@pytest.mark.ranks(2)
def test_a_page_that_cannot_be_written_fails_on_every_rank(shared_path, comm):
    with pytest.raises(thevopt.InputError, match="cannot be written"):
        report("grid:4x4", shared_path / "missing", comm)
