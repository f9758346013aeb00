"""Small files that ask for unbounded time or memory are refused (docs/limits.md)."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest

import thevopt
from mpi_tests.formats.samples import CORE, GMSH, MATPOWER, TIME
from thevopt.formats import archive

pytestmark = [pytest.mark.timeout(30), pytest.mark.filterwarnings("ignore:.*no .end line")]


def subcircuits(levels, copies):
    lines = ["title", ".subckt s0 a", "R1 a 0 1", ".ends"]
    for level in range(1, levels + 1):
        inner = [f"X{copy} a s{level - 1}" for copy in range(copies)]
        lines += [f".subckt s{level} a", *inner, ".ends"]
    return {"a.sp": "\n".join([*lines, f"X1 n s{levels}"])}


def includes(levels, copies):
    files = {f"{k}.inc": f".include {k + 1}.inc\n" * copies for k in range(levels)}
    return {"a.sp": "title\nR1 a 0 1\n.include 0.inc", **files, f"{levels}.inc": "* empty"}


def functions(levels):
    cards = [f".func f{k + 1}(x) {{f{k}(x) + f{k}(2 * x)}}" for k in range(levels)]
    return {"a.sp": "\n".join(["title", ".func f0(x) {x}", *cards, f"R1 a 0 {{f{levels}(1)}}"])}


def outcomes(factors):
    cards = [f" C{k} COST {value} T2 0.5" for k in range(factors) for value in (1, 2)]
    columns = "".join(f" C{k} DEMAND 1\n" for k in range(factors))
    stoch = "\n".join(["STOCH SHOP", "INDEP DISCRETE", *cards, "ENDATA"])
    return {"a.sto": stoch, "a.tim": TIME, "a.cor": CORE.replace("RHS\n", columns + "RHS\n")}


ENDLESS = {
    "subcircuits in a ring": (
        {"a.sp": "title\n.subckt p a\nX1 a q\nX2 a q\n.ends\n.subckt q a\nX1 a p\n.ends\nX1 n p"},
        "contains itself",
    ),
    "a subcircuit that calls itself on a condition": (
        {
            "a.sp": "t\n.subckt p a n=50\n.if (n)\n"
            "X1 a p n={n-1}\nX2 a p n={n-1}\n.endif\n.ends\nX1 a p"
        },
        "a.sp:4: subcircuit 'p' contains itself",
    ),
    "deep definitions": ({"a.sp": "t\n" + ".subckt s a\n" * 2000}, "a.sp:102: .* than 100 deep"),
    "functions that multiply": (functions(40), "more than 10,000 calls"),
    "a long word": ({"a.sp": "t\nR1 a 0 " + "1" * 50_000 + "!"}, "not a number"),
    "subcircuits that multiply": (subcircuits(8, 10), "more than 50,000,000 elements"),
    "deep subcircuits": (subcircuits(2000, 1), "more than 100 deep"),
    "includes in a ring": (includes(3, 1) | {"3.inc": ".include 0.inc"}, "includes itself"),
    "includes that multiply": (includes(40, 2), "more than 1,000 times"),
    "deep includes": (includes(60, 1), "more than 50 deep"),
    "deep formula": ({"a.sp": "t\nR1 a 0 {" + "(" * 9999 + "1" + ")" * 9999 + "}"}, "too deeply"),
    "deep brackets": ({"a.m": MATPOWER + "x = " + "[" * 9999}, "too deeply"),
    "long range": ({"a.m": MATPOWER + "x = 1:1e12;"}, "too long"),
    "a table that doubles": ({"a.m": MATPOWER + "x = 1;" + "x = [x x];" * 30}, "far more"),
    "a long sum": ({"a.m": MATPOWER + "x = 1:1e6; y = x" + " + x" * 9999}, "far more"),
    "cells that double": ({"a.m": MATPOWER + "c = {1};" + "c = {c c};" * 40}, "cell array c"),
    "open comments": ({"a.m": MATPOWER + "%{\n" * 99_999}, "a.m:14: this block comment"),
    "square of subscripts": ({"a.m": MATPOWER + "k = 1+0*(1:1e5); mpc.bus(k, k) = 1;"}, "far more"),
    "declared nodes": ({"a.min": "p min 1000000000 0"}, "have no arc"),
    "declared arcs": ({"a.min": "p min 2 1000000000"}, "has 0"),
    "declared blocks": ({"a.dec": "NBLOCKS\n999999999999", "a.lp": "min\nx\nst\nx>1\nend"}, "dec"),
    "declared mesh": ({"a.msh": GMSH.replace("$Nodes\n4", "$Nodes\n999999999")}, "less than it"),
    "scenarios that multiply": (outcomes(200), "too many"),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_refused_in_little_memory(tmp_path, name):
    files, cause = ENDLESS[name]
    for file, text in files.items():
        (tmp_path / file).write_text(text, "utf-8")
    tracemalloc.start()
    try:
        with pytest.raises(thevopt.InputError, match=cause):
            thevopt.read([tmp_path / file for file in files if file.startswith("a.")])
        assert tracemalloc.get_traced_memory()[1] < 256 << 20
    finally:
        tracemalloc.stop()


def test_an_archive_that_expands_too_far(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "EXPANSION_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "e.npz", "w", zipfile.ZIP_BZIP2) as packed:
        packed.writestr("matrix.npy", bytes(4 << 20))
    with pytest.raises(thevopt.InputError, match="expands to more than 1 MB"):
        thevopt.Equivalent.load(tmp_path / "e.npz")


def test_an_array_with_a_huge_declared_shape(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(member := io.BytesIO(), header)
    with zipfile.ZipFile(tmp_path / "e.npz", "w") as packed:
        packed.writestr("matrix.npy", member.getvalue())
    with pytest.raises(thevopt.InputError, match="is damaged"):
        thevopt.Equivalent.load(tmp_path / "e.npz")


def test_a_grid_that_no_node_could_hold():
    with pytest.raises(thevopt.InputError, match="memory"):
        thevopt.read("grid:700000x700000")
