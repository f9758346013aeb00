"""SPICE syntax. What ngspice can read is compared with ngspice."""

import contextlib
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thevopt
from mpi_tests.models.ngspice import needs_ngspice, operating_point
from thevopt import InputError, InputWarning
from thevopt.formats import spice, spice_plain
from thevopt.formats.spice import read_netlist

FORMS = """R9 a title that looks like nothing
* scale factors, keywords, comments and continuation
i1 GND a DC 1mA ; a comment
R1 A gnd 10kOhm $ another
r2 a b R=5MEG
   + m=2
R3 b
* between the pieces
 +0
+ 3M
R4 a c 2.5e3 tc1=0.01 tc2=1e-4 temp=37
R5 c 0 4k scale=2 ac=1
R6 c 0 sheet l=20u w=2u
R7 c 0 1e7mil
.model sheet r rsh=300
V1 d 0 dc=2 ac 1 pulse(0 5 1n)
V2 e d SIN(1 2 1k 0 0 30)
V3 f e pwl(0 3 1m 9)
V4 g f AC 1
I2 g c 1u m=3
L1 g h 1u
C1 h 0 1p ic=2
R8 h a 1d4
E1 i 0 (a, c) 2
G1 i c a 0 1u m=2
H1 j 0 v1 100
.op
.end
"""
HIERARCHY = """parameters and subcircuits
.param late={early*2} early = 3 r0='1k + 500'
.param early=4
.func twice(x) {2*x}
.global rail
.subckt leg top bottom params: r=1k k={r/1k}
.param half={r/2}
R1 top mid {half}
Vs mid low 0
R2 low bottom {half*k}
F1 0 low Vs 0.1
R3 rail mid {twice(r0)}
.ends leg
.subckt pair a b size=2
.subckt inner p
R1 p 0 {size*1k}
.ends
X1 a m leg r={size*1k}
X2 m b leg
X3 m inner
.if (size > 2)
R9 a b 7k
.elseif (size == 2)
R9 a b 8k
.else
R9 a b 9k
.endif
.ends
V1 rail 0 {late}
Xa rail n1 pair size=3
Xb n1 n2 PAIR
Xc n2 n3 pair params: size=1
Xd n3 0 load m=4
.subckt load p q
R1 p q 8k
I1 p q 10u
.ends
.op
.end
"""


def read(tmp_path, cards):
    (tmp_path / "c.sp").write_text("title\n" + cards.replace("|", "\n") + "\n.end\n")
    return read_netlist([tmp_path / "c.sp"])


@needs_ngspice
@pytest.mark.parametrize("text", [FORMS, HIERARCHY], ids=["forms", "hierarchy"])
def test_the_forms_that_people_write(tmp_path, text):
    (tmp_path / "c.sp").write_text(text)
    voltages = thevopt.solve(thevopt.read(tmp_path / "c.sp")).voltages
    expected = {name: v for name, v in operating_point(text).items() if "#" not in name}
    assert {name.lower(): v for name, v in voltages.items()} == pytest.approx(expected, rel=1e-7)


@needs_ngspice
def test_expressions_follow_ngspice(tmp_path):
    formulas = ["-2**2", "2^3^2", "(-2)**3", "2*-3", "1-2-3", "12/2/3", "7%4", "1meg/2.5m"]
    formulas += ["log(10)", "log10(1k)", "pwr(-2,3)", "pow(-2,3)", "int(-2.5)", "nint(2.5)"]
    formulas += ["min(1,2)+max(3,4)", "1<2?5:6", "(1<2)&&(2>1)", "sqrt(2)*exp(1)"]
    cards = "|".join(f"V{k} n{k} 0 {{{formula}}}" for k, formula in enumerate(formulas))
    found = read(tmp_path, cards + "|R1 n0 0 1|.op").voltage_sources.values
    expected = operating_point((tmp_path / "c.sp").read_text())
    assert found == pytest.approx([expected[f"n{k}"] for k in range(len(formulas))])


def test_files_are_found_beside_the_file_that_names_them(tmp_path):
    (tmp_path / "my parts").mkdir()
    (tmp_path / "my parts/a.inc").write_text("R1 a 0 {r}\n.lib corners.lib SLOW\n.end\n")
    corners = ".lib fast\n.param r=1\n.endl\n.lib slow\n.lib corners.lib base\n.endl\n"
    (tmp_path / "my parts/corners.lib").write_text(corners + ".lib base\n.param r=4\n.endl")
    netlist = read(tmp_path, '.include "my parts/a.inc"|R2 a 0 2')
    assert sorted(netlist.resistors.values) == [0.25, 0.5]


def elements(netlist):
    nodes = [name.lower() for name in netlist.nodes]
    return [
        sorted(
            (nodes[a], nodes[b], value, *each.names[k : k + 1])
            for k, (a, b, value) in enumerate(zip(each.plus, each.minus, each.values, strict=True))
        )
        for each in (netlist.resistors, netlist.voltage_sources, netlist.current_sources)
    ]


NODES = st.sampled_from(["0", "GND", "a", "A", "dc", "n1_20_30", "é", "É", "x" * 97, "(a", "r=1"])
VALUES = st.sampled_from(["1", "0", "-2e3", "1e", "1k", "R=5", "r=", "DC 5", "1e999", "{1}", ""])
NAMES = st.sampled_from(["R{}", "r{}", " V{}", "i{}", "C{}", "*{}", "r0", "\n\tR{}"])


@pytest.mark.filterwarnings("ignore::thevopt.InputWarning")
@settings(max_examples=200)
@given(st.lists(st.tuples(NAMES, NODES, NODES, VALUES), max_size=4), st.sampled_from([1, 10**6]))
def test_reading_in_bulk_changes_nothing(tmp_path_factory, lines, chunk):
    cards = "|".join(" ".join([name.format(k), *rest]) for k, (name, *rest) in enumerate(lines))
    outcomes = []
    for least in (0, 10**9):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(spice, "_BULK_CHARACTERS", least)
            patch.setattr(spice_plain, "_CHUNK_CHARACTERS", chunk)
            try:
                outcomes.append(elements(read(tmp_path_factory.getbasetemp(), cards)))
            except InputError as error:
                outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


def test_linear_polynomials(tmp_path):
    (source,) = read(tmp_path, "E1 a 0 POLY(2) (b,0) (c,b) 0.5 2 3 0").controlled
    assert (source.constant, [gain for gain, _, _ in source.by_voltage]) == (0.5, [2, 3])


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("R1 a 0 1|M1 a b 0 0 nmos", ":3: 'M1' is a transistor"),
        ("R1 a 0", ":2: 'R1' needs two nodes and a value"),
        ("R1 a 0 nan", ":2: 'nan' is not a number"),
        ("R1 a 0 1e999", ":2: '1e999' is not a finite"),
        ("R1 a 0 1_0", ":2: '1_0' is not a number"),
        ("R1 a 0 2k2", ":2: '2k2' has digits after"),
        ("R1 a 0 1,5", ":2: 'R1' has '5' after its value"),
        ("R1 a 0 1 colour=2", "'colour', which is not supported"),
        ("R1 a 0 1|r1 a 0 2", r":3: 'r1' is already defined, at .*c.sp:2"),
        (".param load=1|R1 a 0|+ {lod}", ":3: 'lod' .*did you mean 'load'"),
        (".param a={b} b={a}|R1 n 0 {a}", ":2: parameter 'a' depends on itself"),
        (".func f(x) {f(x)}|R1 n 0 {f(1)}", "calls itself"),
        ("R1 a 0 {1/0}", "divides by zero"),
        ("R1 a 0 {sqrt(-1)}", r"sqrt\(-1\) has no value"),
        ("R1 a 0 {1+}", "not a number or an expression"),
        ("F1 a 0 Vx 2", ":2: there is no voltage source 'vx'"),
        ("E1 a 0 value={v(b)*2}", "behavioural"),
        ("E1 a 0 poly(1) b 0 0 1 2", "not linear"),
        ("X1 a b nope", "subcircuit 'nope' is not defined"),
        (".subckt s a|R1 a 0 1|.ends|X1 a b s", ":5: subcircuit 's' has 1 pins, not 2"),
        (".subckt s a|X1 a s|.ends|X1 a s", "contains itself"),
        (".subckt s a|R1 a 0 1", ":2: this .subckt has no .ends"),
        (".include c.sp", ":2: 'c.sp' includes itself"),
        (".include nope.sp", ":2: there is no file 'nope.sp'"),
        (".lib c.sp tt", "no section 'tt'"),
        (".step param r 1 2 1", "'.step' is not supported"),
        (".if (1)|R1 a 0 1", "between .if and .endif|no .endif"),
        ("* only a comment", "has no circuit"),
    ],
)
def test_faults_name_their_line(tmp_path, cards, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, cards)


def test_subcircuits_that_multiply_without_end_are_refused(tmp_path):
    levels = [f".subckt s{k} a|X1 a s{k + 1}|X2 a s{k + 1}|.ends" for k in range(40)]
    with pytest.raises(InputError, match="more than 50,000,000 elements"):
        read(tmp_path, "|".join([*levels, ".subckt s40 a|R1 a 0 1|.ends|X1 a s0"]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("R1 a 0 1|R2 a 0 1|.end", "the first line is the title"),
        ("t|R2 a 0 1", "may be cut short"),
        ("t|R2 a 0 1|.end|R3 a 0 1", "after .end are ignored"),
        ("t|R2 a 0 1|.control|alter R2 5|.endc|.end", "alter commands have no effect"),
    ],
)
def test_what_is_left_out_is_announced(tmp_path, text, message):
    (tmp_path / "c.sp").write_text(text.replace("|", "\n"))
    with pytest.warns(InputWarning, match=message):
        assert read_netlist([tmp_path / "c.sp"]).resistors.values.tolist() == [1]


@settings(max_examples=150)
@given(
    st.sampled_from([FORMS, HIERARCHY]),
    st.floats(0, 1),
    st.integers(0, 9),
    st.text("(){}='+.x0 \n", max_size=3),
)
def test_damage_gives_a_netlist_or_an_input_error(tmp_path_factory, text, where, cut, patch):
    path, at = tmp_path_factory.getbasetemp() / "damaged.sp", int(where * len(text))
    path.write_text(text[:at] + patch + text[at + cut :])
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        netlist = read_netlist([path])
        assert netlist.resistors.plus.max(initial=0) < len(netlist.nodes)
