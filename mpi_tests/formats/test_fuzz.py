"""Damaged files give a result or an `InputError`, and nothing else.

The seeds are fixed. `make test TESTS='-m long mpi_tests/formats/test_fuzz.py'` tries many more,
and solves whatever was read.
"""

import io
import json
import random
import re
import traceback
import zipfile
import zlib
from contextlib import closing, suppress

import numpy as np
import pytest

import thevopt
from mpi_tests.formats.mutation import mutated
from mpi_tests.formats.samples import SAMPLES
from thevopt.models.folder import write_folder
from thevopt.parallel.comm import Communicator

pytestmark = pytest.mark.filterwarnings("ignore")
DEPTHS = [
    pytest.param(150, id="quick"),
    pytest.param(2000, id="long", marks=[pytest.mark.long, pytest.mark.timeout(1800)]),
]
ODD_WORDS = [
    *["", "-", "+", ".", "e", "1e", "-0", "2", "1.5", "1,5", "1e-320", "1e308", "-1e308", "0x1f"],
    *["NaN", "-Inf", "4294967296", "9" * 20, "9" * 5000, "²", "٣", "İ", "ß", "é" * 200, "\xa0"],
    *["\f", "\x85", "\u2028", "\ufeff", "\n", "\n+", "...", "(" * 2000, "-" * 2000, "1/0"],
    *"()[]{}'\"=:;,*/\\^%$#<>&",
]
_TOKEN = re.compile(r"[\w.]+|\S")


def damaged_text(text, rng):
    """Change lines, tokens or bytes."""
    kind = rng.randrange(6)
    if kind < 2:
        return mutated(text, rng).encode()
    if kind == 2:
        return damaged_bytes(text.encode(), rng)
    for _ in range(rng.randint(1, 2)):
        start, end = rng.choice(list(_TOKEN.finditer(text))).span()
        word = rng.choice(ODD_WORDS if rng.random() < 0.7 else _TOKEN.findall(text))
        start, end = rng.choice([(start, end), (start, end), (start, start), (end, end)])
        text = text[:start] + word + text[end:]
    return text.encode()


def damaged_bytes(data, rng):
    at = rng.randrange(len(data))
    span = rng.choice([1, 1, 2, 8, len(data)])
    return data[:at] + rng.choice([b"", rng.randbytes(min(span, 8))]) + data[at + span :]


def damaged_archive(data, rng):
    """Change an archive's bytes, or one of its arrays so that the archive stays valid."""
    if rng.random() < 0.3:
        return damaged_bytes(data, rng)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = rng.choice(list(members))
    array, changed = np.load(io.BytesIO(members[name])), io.BytesIO()
    with suppress(ValueError, OverflowError, IndexError):
        array.flat[rng.randrange(array.size)] = rng.choice([-1, 0, 1, 7, 2**40, np.inf, np.nan])
    forms = [array, array, array, array.ravel()[1:], array[None], array.astype(str), np.array(1)]
    np.save(changed, rng.choice(forms))
    others = [members[rng.choice(list(members))], damaged_bytes(members[name], rng)]
    members[name] = rng.choice([changed.getvalue(), changed.getvalue(), *others])
    with zipfile.ZipFile(output := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return output.getvalue()


def survive(trials, paths, damage, use):
    """Damage one file at a time, and report every kind of failure with a seed that shows it."""
    originals, failures, refused = {path: path.read_bytes() for path in paths}, {}, 0
    use()
    for seed in range(trials):
        rng = random.Random(seed)
        path = rng.choice(paths)
        path.write_bytes(data := damage(path, originals[path], rng))
        try:
            use()
        except thevopt.InputError:
            refused += 1
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            new = set(data.splitlines()) - set(originals[path].splitlines())
            lines = [line[:80] for line in sorted(new)[:3]]
            note = f"seed {seed}: {type(error).__name__}: {str(error)[:100]}: {lines}"
            failures.setdefault(f"{place.filename}:{place.lineno}", note)
        for each, original in originals.items():
            each.write_bytes(original)
    assert not failures, "\n".join(f"{place}: {note}" for place, note in failures.items())
    assert refused > trials / 10


def load(paths, solve):
    problem = thevopt.read(paths, comm=Communicator())
    if solve:
        thevopt.solve(problem, max_iterations=10)
    else:
        problem._distribute(Communicator()).close()


@pytest.mark.parametrize("trials", DEPTHS)
@pytest.mark.parametrize("name", SAMPLES)
def test_text_formats(tmp_path, name, trials):
    named = SAMPLES[name].write(tmp_path)
    survive(
        trials,
        sorted(tmp_path.iterdir()),
        lambda _, data, rng: damaged_text(data.decode(), rng),
        lambda: load(named, solve=trials > 1000),
    )


@pytest.mark.parametrize("trials", DEPTHS)
def test_block_folder(tmp_path, trials):
    problem = thevopt.read(SAMPLES["scenarios"].write(tmp_path), comm=Communicator())
    folder = tmp_path / "blocks"
    with closing(problem._distribute(Communicator())) as tree:
        write_folder(tree, folder, "shop")

    def damage(path, data, rng):
        if path.suffix == ".json":
            return damaged_text(data.decode(), rng)
        # With the checksum put right, the damage reaches the checks behind it.
        data, index = damaged_archive(data, rng), json.loads((folder / "index.json").read_text())
        next(f for f in index["files"] if f["name"] == path.name)["checksum"] = zlib.crc32(data)
        (folder / "index.json").write_text(json.dumps(index))
        return data

    survive(trials, sorted(folder.iterdir()), damage, lambda: load([folder], True))


@pytest.mark.parametrize("trials", DEPTHS)
def test_saved_equivalent(tmp_path, trials):
    circuit = thevopt.read(SAMPLES["spice"].write(tmp_path), comm=Communicator())
    circuit.equivalent(["b", "x1.m"]).save(path := tmp_path / "saved.npz")
    survive(
        trials,
        [path],
        lambda _, data, rng: damaged_archive(data, rng),
        lambda: thevopt.Equivalent.load(path).loaded(resistance=1.0),
    )
