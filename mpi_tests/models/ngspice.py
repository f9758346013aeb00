"""ngspice as an oracle, and seeded random circuits to ask it about."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

needs_ngspice = pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")


def operating_point(text):
    """Return ngspice's node voltages, and its currents as `name#branch`, to 16 digits."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "deck.sp").write_text(text)
        Path(folder, ".spiceinit").write_text("set filetype=ascii\n")
        command = ["ngspice", "-b", "-r", "out.raw", "deck.sp"]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=100)
        assert Path(folder, "out.raw").exists(), run.stdout + run.stderr
        assert "singular" not in run.stdout + run.stderr
        header, _, values = Path(folder, "out.raw").read_text().partition("Values:")
    names = re.findall(r"^\t\d+\t([vi])\((\S+)\)", header, re.MULTILINE)
    keys = [name + "#branch" * (kind == "i") for kind, name in names]
    return dict(zip(keys, map(float, values.split()[1:]), strict=True))


def random_circuit(seed, nodes=40, controlled=0):
    """Return the cards of a connected circuit on the nodes `n1`, `n2`, ... with every element."""
    rng = np.random.default_rng(seed)
    name = ["0", *(f"n{k}" for k in range(1, nodes + 1))]

    def pair():
        return " ".join(rng.choice(name, 2, replace=False))

    cards, sources = [], []
    for k in range(1, nodes + 1):
        # The elements that set a voltage lie on a spanning tree, so they form no loop.
        ends = f"{name[k]} {name[rng.integers(max(0, k - 6), k)]}"
        kind = "V" if k == 1 else rng.choice(list("RRRRRRRVZLEH" if controlled else "RRRRRRRVZL"))
        if kind in "VZ":
            cards.append(f"V{k} {ends} {rng.uniform(-5, 5) * (kind == 'V'):.4f}")
            sources.append(f"V{k}")
        elif kind == "E":
            cards.append(f"E{k} {ends} {pair()} {rng.uniform(-2, 2):.4f}")
        elif kind == "H":
            cards.append(f"H{k} {ends} {rng.choice(sources)} {rng.uniform(-9, 9):.4f}")
        else:
            cards.append(f"{kind}{k} {ends} {10 ** rng.uniform(0, 3):.4f}")
    cards += [f"Rx{k} {pair()} {10 ** rng.uniform(0, 3):.4f}" for k in range(nodes)]
    cards += [f"I{k} {pair()} {rng.uniform(-50, 50):.4f}m" for k in range(nodes // 4)]
    cards += [f"C{k} {pair()} 1u" for k in range(3)]
    for k in range(controlled):
        cards.append(f"G{k} {pair()} {pair()} {rng.uniform(-20, 20):.4f}m")
        cards.append(f"F{k} {pair()} {rng.choice(sources)} {rng.uniform(-2, 2):.4f}")
    return cards


def deck(cards):
    return "\n".join(["a test circuit", *cards, ".op", ".end", ""])


def written(text, path, comm):
    """Write a file once for all ranks."""
    if comm.rank == 0:
        path.write_text(text)
    comm.sum(0)
    return path
