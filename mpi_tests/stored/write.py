"""Write a sample of each file format: `python -m mpi_tests.stored.write`.

A sample stands for the files that users have kept, so one that exists is never written again. A
new version of a format gets new names here, and the old samples and their tests stay.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import thevopt

INPUTS = Path(__file__).with_name("inputs")
SAMPLES = Path(__file__).with_name("samples")
#: Every method's checkpoint, and each way of making the blocks that its fingerprint covers.
CHECKPOINTS = {
    "convex": "shop.sto",
    "sampled": "shop.sto --sample 5 --seed 1",
    "presolved": "demo.lp",
    "nonconvex": "line.m",
    "primal": "shop.sto --method primal",
    "primal-subgradient": "shop.sto --method primal --master subgradient --step 1",
    "dual": "shop.sto --method dual",
    "dual-subgradient": "shop.sto --method dual --master subgradient --step 1",
    "prox": "shop.sto --method prox",
    "momentum": "shop.sto --method prox --momentum",
    "relaxation": "line.m --method dual",
    "rosen": "shop.sto --method rosen",
}
SAVED_AT = 1
STUDY = "scale --generate --sizes 2 4 8 --ranks 1 2 -o"
#: The command, run among the inputs, that writes each sample to the path that follows it.
COMMANDS = {
    **{
        f"checkpoint-1/{name}": f"solve {words} -n 2 --max-iterations {SAVED_AT} --checkpoint"
        for name, words in CHECKPOINTS.items()
    },
    "equivalent-1/network.npz": "equivalent amplifier.sp --ports in out -o",
    "blocks-1": "convert shop.sto -n 2 -o",
    "study-1": STUDY,
    "shop.csv": "solve shop.sto --solution",
    "amplifier.csv": "solve amplifier.sp --solution",
    "shop.mps": "convert shop.sto -o",
    "demo.dec": "inspect demo.lp demo.dec --no-presolve --write-dec",
    "solved.m": "solve line.m --solution",
    "ports.sp": "equivalent amplifier.sp --ports in out -o",
}


def save_springs(path):
    """Save two springs of stiffness 1 in a row, stretched by z0. A constraint makes z1 = 2 z0."""
    springs = thevopt.Block(
        [0.0, 0.0],
        lower=-np.inf,
        hessian=np.eye(2),
        matrix=[[1, 1], [0, 0]],
        coupling=[[-1, 0], [2, -1]],
        row_lower=0,
        row_upper=0,
        constant=3.0,
        weight=0.5,
    )
    thevopt.Equivalent.of(springs).save(path)


def main():
    for name, words in COMMANDS.items():
        if not (path := SAMPLES / name).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            subprocess.run([sys.executable, "-m", "thevopt", *words.split(), path], cwd=INPUTS)
    if not (path := SAMPLES / "equivalent-1/block.npz").exists():
        save_springs(path)
    # A study makes these again when it needs them.
    for pattern in ("*.png", "runs/*.log", "runs/plant-*"):
        for path in SAMPLES.glob(f"study-*/{pattern}"):
            path.unlink()


if __name__ == "__main__":
    main()
