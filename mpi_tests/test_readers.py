import gzip
import os
from pathlib import Path

import pytest

import thevopt
from thevopt.readers import recognise

SAMPLES = {
    "smps": "TIME x\nPERIODS IMPLICIT\n    X1 R1 T1\nENDATA\n",
    "linear": "* a comment\nNAME x\nROWS\n N obj\nCOLUMNS\n    r1 obj 1\nENDATA\n",
    "linear lp": "\\ a comment\nMaximize\n obj: x\nSubject To\n c: x <= 1\nEnd\n",
    "matpower": "function mpc = c\nmpc.version = '2';\nmpc.baseMVA = 100;\n",
    "spice": "a divider\nV1 in 0 DC 5\nR1 in out 1k\nR2 out 0 1k\n",
    "dimacs": "c a comment\np min 2 1\nn 1 1\nn 2 -1\na 1 2 0 1 1\n",
    "gmsh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n",
}
SAVED = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", SAMPLES)
def test_a_format_is_recognised_by_its_content(tmp_path, kind, saved):
    (tmp_path / "model.txt").write_bytes(SAVED[saved](SAMPLES[kind]))
    assert recognise([tmp_path / "model.txt"]) == kind.split()[0]


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        ("A.MPS.GZ", "linear"),
        ("a.lp a.dec", "linear"),
        ("a.mps a.tim a.sto.xz", "smps"),
        ("case.m.bz2", "matpower"),
        ("grid:30x30", "grid"),
    ],
)
def test_a_format_is_recognised_by_name(names, kind):
    assert recognise([Path(name) for name in names.split()]) == kind


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Dear reader,\n", "not recognised; thevopt reads SMPS"),
        ("\n", "is empty"),
        (None, "no such"),
    ],
)
def test_what_is_no_problem_is_refused_on_all_ranks(comm, shared_path, text, message):
    if text is not None and comm.rank == 0:
        (shared_path / "notes").write_text(text)
    with pytest.raises(thevopt.InputError, match=f"notes: .*{message}"):
        thevopt.read(shared_path / "notes")


def test_a_pipe_is_not_used_up_by_looking_at_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(thevopt.InputError, match="--format"):
        thevopt.read(tmp_path / "pipe")


def test_smps_is_found_by_its_stem(plant):
    assert recognise([plant.files[0].with_suffix("")]) == "smps"


def test_an_option_of_another_format_is_refused(plant):
    with pytest.raises(thevopt.InputError, match="--dc-lines does not apply to SMPS files"):
        thevopt.read(*plant.files, dc_lines=True)
    with pytest.raises(thevopt.InputError, match="did you mean '--sample'"):
        thevopt.read(*plant.files, samples=3)
    assert thevopt.read(list(plant.files), dc_lines=False, blocks=None).name == "plant"
