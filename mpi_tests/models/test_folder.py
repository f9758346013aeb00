"""Block folders, and the picture of a problem's structure."""

import json
import zlib
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import thevopt
from mpi_tests.models.linear_cases import angular, highs_solution, shuffled
from thevopt.errors import InputError
from thevopt.formats import folder as stored
from thevopt.models import folder
from thevopt.models.linear import LinearProblem
from thevopt.parallel.comm import Communicator
from thevopt.report.structure import density

MODEL = replace(angular(6, 2, 1), maximize=True, constant=2.0)


def write(path, comm):
    folder.write_folder(LinearProblem(MODEL, comm, blocks=6)._distribute(comm), path, "six")


@pytest.mark.ranks(1, 3)
def test_any_rank_count_reads_what_another_wrote(comm, shared_path):
    write(shared_path / "blocks", comm)
    write(shared_path / "blocks", comm)
    for readers in (comm, Communicator()):
        result = thevopt.solve(thevopt.read(shared_path / "blocks", comm=readers))
        assert (result.status, result.blocks, result.ports) == ("optimal", 6, 3)
        assert result.objective == pytest.approx(highs_solution(MODEL)[1], rel=1e-6)
    names = {name for part in result._solution for name in part.batch.variable_names}
    assert names == set(MODEL.variable_names)
    assert [path.name for path in shared_path.iterdir()] == ["blocks"]


@pytest.mark.ranks(3)
def test_a_rank_opens_only_its_files_of_a_scenario_tree(comm, shared_path, reference, monkeypatch):
    row = reference("fxm3-6")
    monkeypatch.setattr(folder, "_FILE_NUMBERS", 4)
    folder.write_folder(thevopt.read(*row.files)._distribute(comm), shared_path / "tree")
    opened, read_batch = [], stored.read_batch
    monkeypatch.setattr(stored, "read_batch", lambda *a: opened.append(1) or read_batch(*a))
    result = thevopt.solve(thevopt.read(shared_path / "tree"))
    assert result.objective == pytest.approx(row.objective, rel=1e-6)
    assert 0 < len(opened) < 0.6 * len(list((shared_path / "tree").iterdir()))


def test_a_folder_with_other_files_is_left_alone(comm, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="is not replaced"):
        write(tmp_path, comm)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def edit_index(path, change):
    index = json.loads((path / "index.json").read_text())
    change(index)
    (path / "index.json").write_text(json.dumps(index))


def edit_archive(path, name, array):
    archive = path / "blocks-0-1.npz"
    np.savez(archive, **(dict(np.load(archive)) | {name: array}))
    edit_index(
        path, lambda index: index["files"][1].update(checksum=zlib.crc32(archive.read_bytes()))
    )


DAMAGE = {
    "has version 2": lambda p: edit_index(p, lambda index: index.update(version=2)),
    "has no parent": lambda p: edit_index(p, lambda index: index["files"].pop(0)),
    "not its own": lambda p: edit_index(p, lambda index: index["files"][1].update(name="../x")),
    "index.json:1: is damaged": lambda p: (p / "index.json").write_text('{"format": '),
    "cannot be read": lambda p: (p / "blocks-0-1.npz").unlink(),
    "checksum": lambda p: (p / "blocks-0-1.npz").write_bytes(b"PK"),
    "out of range": lambda p: edit_archive(p, "matrix.columns", np.array([10**6])),
    "not in an ancestor": lambda p: edit_archive(p, "port_variables", np.array([[0, 5]])),
    "is damaged: Object arrays": lambda p: edit_archive(p, "weights", np.array([{}])),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damage_is_named(comm, tmp_path, message):
    write(tmp_path / "blocks", comm)
    DAMAGE[message](tmp_path / "blocks")
    with pytest.raises(InputError, match=message):
        thevopt.read(tmp_path / "blocks")


@pytest.mark.ranks(1, 3)
def test_the_picture_is_an_arrow(comm):
    model = shuffled(angular(20, 2, 1))
    picture = density(LinearProblem(model, comm, blocks=20)._distribute(comm), cells=400)
    own, linking = picture.counts
    assert (picture.counts.sum(), own.shape) == (len(model.matrix), (122, 201))
    rows, columns = np.nonzero(own)
    assert (rows // 6 == columns // 10).all()
    assert (linking[:120, :200].sum(), linking.sum()) == (0, 3 * 20)
    lines = picture.text(40, 20).split("\n")
    assert (len(lines), lines[1][:3], lines[1][-2:]) == (22, "|##", "+|")
    assert len(ElementTree.fromstring(picture.svg())) == 4
