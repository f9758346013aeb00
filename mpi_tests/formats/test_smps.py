"""The forms of SMPS files, seen in the blocks that they give."""

import gzip
import random
import warnings

import numpy as np
import pytest

from mpi_tests.formats.mutation import mutated
from mpi_tests.models.smps_cases import CORE, THREE, TWO, blocks, column, write
from thevopt.errors import InputError, InputWarning
from thevopt.formats import text
from thevopt.formats.smps_files import find_smps_files

inf = np.inf
pytestmark = pytest.mark.filterwarnings("error")

INDEP = "INDEP         DISCRETE\n B DEMAND 2 T2 0.25\n B DEMAND 6 T2 0.75"
BLOCKS = "BLOCKS DISCRETE\n BL D T2 0.25\n B DEMAND 2\n BL D T2 0.75\n B DEMAND 6"
SCENARIOS = "SCENARIOS DISCRETE\n SC A ROOT 0.25 T2\n B DEMAND 2\n SC Z ROOT 0.75 T2\n B DEMAND 6"
EXPLICIT = """\
TIME SHOP
PERIODS EXPLICIT
 T1
 T2
ROWS
 COST T1
 DEMAND T2
 SPACE T1
 STOCK T2
 LATER T2
COLUMNS
 RUSH T2
 BUY T1
 SELL T2
 KEEP T2
ENDATA
"""
SHUFFLED = CORE.replace(" L  SPACE\n", "").replace(
    "COLUMNS\n", " L  SPACE\nCOLUMNS\n RUSH COST 5\n"
)
SHUFFLED = SHUFFLED.replace("COST      5.0            LATER", "LATER")
FIXED = """\
INDEP         DISCRETE
    B         DEM AND   2.0            T2        0.25
    B         DEM AND   6.0            T2        0.75"""


@pytest.fixture
def read(shared_path, comm):
    def found(stoch, time=TWO, core=CORE, **options):
        return blocks(write(shared_path, comm, stoch, time, core), comm, **options)

    return found


SPELLINGS = {
    "indep": [INDEP],
    "no period column": [INDEP.replace("T2 ", "")],
    "RHS for the set's name": [INDEP.replace(" B ", " RHS ")],
    "add": ["INDEP DISCRETE ADD\n B DEMAND -1 T2 0.25\n B DEMAND 3 T2 0.75"],
    "multiply": [
        "INDEP DISCRETE MULTIPLY\n B DEMAND 0.5 0.25\n B DEMAND 1.5 0.75",
        TWO,
        CORE.replace("3.0", "4.0"),
    ],
    "blocks": [BLOCKS],
    "blocks without a period": [BLOCKS.replace("T2 ", "")],
    "blocks that add": [
        "BLOCKS DISCRETE ADD\n BL D T2 .25\n B DEMAND -1\n BL D T2 .75\n B DEMAND 3"
    ],
    "scenarios": [SCENARIOS],
    "quoted root": [SCENARIOS.replace("ROOT", "'ROOT'").replace(" DISCRETE", "")],
    "branching in the first period": [SCENARIOS.replace("T2", "T1")],
    "scenario from scenario": [SCENARIOS.replace("Z ROOT", "Z A").replace("0.25 T2", "0.25 T1")],
    "scenarios that add": [
        SCENARIOS.replace("DISCRETE", "DISCRETE ADD").replace("D 2", "D -1").replace("D 6", "D 3")
    ],
    "name for stoch": [f"NAME SHOP\n{SCENARIOS}\nENDATA"],
    "lower case": [
        SCENARIOS.replace("SC ", "sc ")
        .replace("SCENARIOS DISCRETE", "scenarios discrete")
        .replace("T2", "t2")
    ],
    "objective as first row": [INDEP, TWO.replace("SPACE", "COST ")],
    "explicit time file": [INDEP, EXPLICIT, SHUFFLED],
}


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_blocks(read, monkeypatch, spelling):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 30)
    found = read(*SPELLINGS[spelling])
    assert list(found) == [(), (0,), (1,)]
    assert column(found, "weight") == [0.25, 0.75]
    assert column(found, "DEMAND") == [(2, inf), (6, inf)]
    assert column(found, ("BUY", "STOCK")) == [-1, -1]
    assert column(found, ("RUSH", "COST")) == [5, 5]
    assert (found[()]["SPACE"], found[()]["constant"], found[()]["BUY", "COST"]) == (
        (-inf, 10),
        1.5,
        1,
    )


@pytest.mark.ranks(1, 3)
def test_spaces_in_names(read):
    spaced = (
        each.replace("DEMAND ", "DEM AND").replace("DEMAND", "DEM AND") for each in (TWO, CORE)
    )
    assert column(read(FIXED, *spaced), "DEM AND") == [(2, inf), (6, inf)]


@pytest.mark.parametrize(
    ("card", "key", "expected"),
    [
        ("SELL COST {}", ("SELL", "COST"), [2, 6]),
        ("SELL STOCK {}", ("SELL", "STOCK"), [2, 6]),
        ("BUY STOCK {}", ("BUY", "STOCK"), [2, 6]),
        ("BUY DEMAND {}", ("BUY", "DEMAND"), [2, 6]),
        ("B STOCK {}", "STOCK", [(2, 2), (6, 6)]),
        ("RANGES DEMAND {}", "DEMAND", [(3, 5), (3, 9)]),
        ("B COST {}", "constant", [-3.5, -7.5]),
        ("UP BND SELL {}", "SELL", [(0, 2), (0, 6)]),
        ("LO SELL {}", "SELL", [(2, 8), (6, 8)]),
        ("FX BND KEEP {}", "KEEP", [(2, 2), (6, 6)]),
    ],
)
@pytest.mark.parametrize(
    "section", [INDEP, INDEP.replace("T2 ", ""), BLOCKS, SCENARIOS], ids=range(4)
)
def test_any_number_may_be_random(read, section, card, key, expected):
    for value in (2, 6):
        section = section.replace(f"B DEMAND {value}", card.format(value))
    assert column(read(section), key) == expected


@pytest.mark.ranks(1, 3)
def test_a_block_lists_what_differs_from_its_first_outcome(read):
    found = read(
        "BLOCKS DISCRETE\n BL D T2 .5\n B DEMAND 2 LATER 1\n"
        " BL D T2 .25\n B DEMAND 6\n SELL COST -3\n BL D T2 .25\n B LATER 9"
    )
    assert [low for low, _ in column(found, "DEMAND")] == [2, 6, 2]
    assert [low for low, _ in column(found, "LATER")] == [1, 1, 9]
    assert column(found, ("SELL", "COST")) == [-2, -3, -2]


def test_a_block_may_reveal_data_of_later_periods(read):
    found = read(
        "BLOCKS DISCRETE\n BL D T2 .5\n B DEMAND 2 LATER 1\n BL D T2 .5\n B DEMAND 6 LATER 7", THREE
    )
    assert list(found) == [(), (0,), (0, 0), (1,), (1, 0)]
    assert column(found, "LATER", 2) == [(1, inf), (7, inf)]


def test_a_bound_may_be_lifted_in_some_scenarios(read):
    found = read(SCENARIOS.replace("B DEMAND 2", "UP BND SELL 1e30\n B DEMAND -1e30"))
    assert column(found, "SELL") == [(0, inf), (0, 8)]
    assert column(found, "DEMAND") == [(-inf, inf), (6, inf)]


def test_a_quadratic_term_goes_to_the_later_of_its_stages(read):
    core = CORE.replace("ENDATA", "QUADOBJ\n BUY BUY 2\n BUY RUSH 1\n RUSH RUSH 4\nENDATA")
    found = read(INDEP, THREE, core)
    assert found[()]["BUY", "BUY"] == 2
    assert (found[1, 0]["RUSH", "BUY"], found[1, 0]["RUSH", "RUSH"]) == (1, 4)


@pytest.mark.parametrize("section", [INDEP, BLOCKS, SCENARIOS], ids=range(3))
def test_probabilities_are_used_as_written_unless_normalized(read, section):
    section = section.replace("0.75", "0.738")
    with pytest.warns(InputWarning, match=r"shop.sto:3: .* sum to 0.988 .*--normalize-prob"):
        assert column(read(section), "weight") == [0.25, 0.738]
    normalized = read(section, normalize_probabilities=True)
    assert column(normalized, "weight") == pytest.approx([0.25 / 0.988, 0.738 / 0.988])


HUGE = "BLOCKS DISCRETE ADD\n" + "".join(
    f" BL D{k // 10} T2 0.1\n B DEMAND 1\n" for k in range(700)
)
MISTAKES = [
    (
        [INDEP.replace("DEMAND 6", "DEMAND7 6")],
        r"sto:4: row 'DEMAND7' is not in shop.cor \(did you mean 'DEMAND'",
    ),
    ([BLOCKS.replace("B DEMAND 6", "SEL DEMAND 6")], "sto:6: column 'SEL' is not in shop.cor"),
    ([INDEP.replace("6 T2", "6 T9")], "sto:4: period 'T9' is not in the time file"),
    ([SCENARIOS.replace("6", "nan")], "sto:6: 'nan' is not a number"),
    ([SCENARIOS.replace("6", "1e30")], "sto:6: '1e30' is not a finite number"),
    ([INDEP.replace("0.25", "-0.25")], "sto:3: a probability cannot be negative"),
    ([INDEP.replace(".25", "").replace(".75", "")], "sto:3: .* are all zero"),
    ([INDEP.replace(" T2 0.75", "")], "sto:4: expected a column, a row, a value"),
    ([INDEP.replace("DEMAND", "SPACE")], "sto:3: .*'SPACE' .* cannot be random"),
    ([INDEP.replace("T2", "T3"), THREE], "sto:3: .* must be known before period 'T3'"),
    (
        [BLOCKS.replace("B DEMAND 6", "SELL SPACE 6")],
        "sto:6: row 'SPACE' cannot hold a column of a later",
    ),
    ([INDEP + "\n" + BLOCKS], "sto:6: .*'DEMAND' is random already, from line 3"),
    ([INDEP + "\n" + SCENARIOS], "sto:5: SCENARIOS cannot be mixed"),
    (["BLOCKS DISCRETE\n B DEMAND 2"], "sto:3: expected a line that starts with BL"),
    ([SCENARIOS.replace("Z ROOT", "Z Y")], "sto:5: parent 'Y' is not in the scenarios above"),
    ([SCENARIOS.replace("Z ROOT", "A ROOT")], "sto:5: scenario 'A' is defined twice"),
    ([SCENARIOS + "\n B SPACE 9"], "sto:5: scenarios 'A' and 'Z' have not branched in period 'T1'"),
    ([f"STOCH\n{INDEP}\n"], "sto:4: the file ends without ENDATA"),
    (["CHANCE\n G C1 DEMAND 0.9"], r"sto:2: CHANCE sections \(chance constraints\) are not"),
    ([INDEP + "\nICC\n G C1 DEMAND 0.9"], "sto:5: ICC sections"),
    (["BLOCKS LINTR\n BL D T2"], "sto:2: BLOCKS 'LINTR' is not supported"),
    (["INDEP NORMAL\n B DEMAND 3 T2 1"], "sto:3: .* continuous distribution; .* --sample N"),
    (["INDEP NORMAL\n B DEMAND 3 T2 -1"], "sto:3: a variance cannot be negative"),
    ([HUGE], "sto: 1.0e70 scenarios are too many .* --sample N"),
    ([INDEP, TWO.replace("SELL ", "SEL  ")], "tim:4: column 'SEL' is not in shop.cor"),
    ([INDEP, TWO.replace("T2", "T1")], "tim:4: period 'T1' is defined twice"),
    ([INDEP, THREE.replace("RUSH ", "BUY  ")], "tim:5: this period starts before the previous"),
    ([INDEP, TWO.replace("DEMAND", "STOCK ")], "tim:4: .*'SELL' in row 'DEMAND' ties a constraint"),
    ([INDEP, EXPLICIT.replace(" KEEP T2\n", "")], "tim: column 'KEEP' has no period"),
    ([INDEP, TWO, CORE.replace("UP BND", "UI BND")], "cor:19: .* is integer.* --relax-integers"),
]


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(("files", "message"), MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_is_named_with_its_line_on_every_rank(read, files, message):
    with pytest.raises(InputError, match=r"shop\." + message):
        read(*files)


def test_files_are_found_from_any_one_of_them(shared_path, comm):
    core, time, stoch = write(shared_path, comm, INDEP)
    (shared_path / "shop.smps").write_text("shop.cor\nshop.tim\nshop.sto\n")
    for given in (
        [stoch, core, time],
        [time],
        [core, stoch],
        [shared_path / "shop"],
        [shared_path],
        [shared_path / "shop.smps"],
    ):
        assert find_smps_files(given) == (core, time, stoch)
    other = shared_path / "shop-large.STO.gz"
    other.write_bytes(gzip.compress(stoch.read_bytes()))
    assert find_smps_files([other]) == (core, time, other)
    with pytest.raises(InputError, match="is a second stoch file"):
        find_smps_files([stoch, other])
    stoch.unlink()
    with pytest.raises(InputError, match=r"needs a stoch file; name one of shop-large\.STO\.gz"):
        find_smps_files([core])
    renamed = [
        path.rename(shared_path / name)
        for path, name in zip((core, time, other), "abc", strict=True)
    ]
    assert list(find_smps_files(renamed[::-1])) == renamed


ORIGINALS = [
    [
        INDEP
        + "\n UP BND RUSH 1 T3 .5\n UP BND RUSH 2 T3 .5"
        + "\nBLOCKS DISCRETE ADD\n BL K T3 1\n KEEP LATER 1",
        THREE,
    ],
    [
        "INDEP NORMAL MULTIPLY\n B LATER 1 T2 .5\nINDEP GAMMA\n RANGES STOCK 1 2\n" + BLOCKS,
        EXPLICIT,
    ],
    [SCENARIOS + " LATER 2\n SC Y A 0.1 T3\n FX BND RUSH 1\n KEEP LATER 2\n B COST 1", THREE],
]


def damage(read, rng):
    """Read a damaged problem. Return whether it was accepted."""
    stoch, time = rng.choice(ORIGINALS)
    files = [f"STOCH\n{stoch}\nENDATA", time, CORE]
    which = rng.choice([0, 0, 0, 1, 2])
    files[which] = mutated(files[which], rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            found = read(*files, sample=rng.choice([None, 3]))
        except InputError as error:
            assert "shop." in str(error)
            return False
    for key, value in (item for numbers in found.values() for item in numbers.items()):
        if isinstance(value, tuple):
            assert value[0] < inf and value[1] > -inf
        elif key != "name":
            assert np.isfinite(value)
    return True


@pytest.mark.ranks(1, 3)
def test_damaged_files_give_sound_blocks_or_an_input_error(read, comm):
    rng, trials = random.Random(1 + comm.size), 200 // comm.size
    assert 0 < sum(damage(read, rng) for _ in range(trials)) < trials
