"""A small case of our own, and a check of a written solution that shares no code with thevopt."""

import re

import numpy as np

BUS = [
    [10, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.06, 0.94],
    [20, 2, 40, 10, 0, 0, 1, 1, 0, 230, 1, 1.06, 0.94],
    [35, 1, 90, 30, 2, 10, 1, 1, 0, 230, 1, 1.06, 0.94],
    [41, 1, 70, 25, 0, 0, 2, 1, 0, 230, 1, 1.06, 0.94],
    [57, 2, 20, 5, 0, 0, 2, 1, 0, 230, 1, 1.06, 0.94],
    [60, 1, 60, 20, 0, 0, 2, 1, 0, 115, 1, 1.06, 0.94],
]
GEN = [
    [10, 0, 0, 120, -120, 1, 100, 1, 250, 10],
    [20, 0, 0, 60, -60, 1, 100, 1, 80, 0],
    [57, 0, 0, 100, -100, 1, 100, 1, 200, 0],
]
BRANCH = [
    [10, 20, 0.01, 0.06, 0.04, 0, 0, 0, 0, 0, 1, -360, 360],
    [10, 35, 0.02, 0.09, 0.05, 90, 0, 0, 0, 0, 1, -360, 360],
    [20, 35, 0.02, 0.10, 0.03, 150, 0, 0, 0, 0, 1, 0, 0],
    [35, 41, 0.01, 0.08, 0.02, 150, 0, 0, 0, 0, 1, -30, 30],
    [20, 57, 0.002, 0.12, 0, 150, 0, 0, 1.02, -3, 1, -30, 30],
    [41, 57, 0.02, 0.07, 0.02, 150, 0, 0, 0, 0, 1, -30, 30],
    [57, 60, 0.003, 0.1, 0, 150, 0, 0, 0.97, 0, 1, -30, 30],
]
COST = [[2, 0, 0, 3, 0.01, 12, 100], [2, 0, 0, 3, 0.03, 20, 0], [2, 0, 0, 3, 0.02, 35, 50]]


def tables(**changes):
    """Return the case's tables as fresh arrays."""
    given = {"bus": BUS, "gen": GEN, "branch": BRANCH, "gencost": COST} | changes
    return {name: np.array(rows, float) for name, rows in given.items()}


def case_text(case=None, more=""):
    lines = ["function mpc = six", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for name, table in (case or tables()).items():
        rows = ["\t" + "\t".join(f"{cell:.12g}" for cell in row) + ";" for row in table]
        lines += [f"mpc.{name} = [", *rows, "];"]
    return "\n".join([*lines, more])


def written_tables(path):
    text = path.read_text()
    found = {
        name: np.array([[float(word) for word in row.split()] for row in body.split(";")[:-1]])
        for name, body in re.findall(r"mpc\.(\w+) = \[(.*?)\];", text, re.DOTALL)
    }
    return found | {
        name: float(value) for name, value in re.findall(r"mpc\.(\w+) = ([-\d].*);", text)
    }


def cost_of(row, output):
    count = int(row[3])
    if row[0] == 2:
        return np.polyval(row[4 : 4 + count], output)
    x, y = row[4 : 4 + 2 * count : 2], row[5 : 5 + 2 * count : 2]
    return (y[:-1] + np.diff(y) / np.diff(x) * (output - x[:-1])).max()


def assert_solved(path, objective):
    """Recompute each flow from the voltages, then check the balances, limits and cost."""
    case = written_tables(path)
    base, bus, gen = case["baseMVA"], case["bus"], case["gen"]
    slack = 2e-6 * base
    live = bus[bus[:, 1] != 4]
    voltage = {row[0]: row[7] * np.exp(1j * np.pi / 180 * row[8]) for row in live}
    net = {r[0]: -complex(r[2], r[3]) - complex(r[4], -r[5]) * r[7] ** 2 for r in live}
    assert (live[:, 12] <= live[:, 7]).all() and (live[:, 7] <= live[:, 11]).all()

    cost = 0.0
    for k, row in enumerate(gen):
        if row[7] > 0 and row[0] in net:
            net[row[0]] += complex(row[1], row[2])
            assert row[9] - slack <= row[1] <= row[8] + slack
            assert row[4] - slack <= row[2] <= row[3] + slack
            cost += sum(map(cost_of, case["gencost"][k :: len(gen)], row[1:3]))
    for row in case.get("dcline", []):
        net[row[0]] += complex(-row[3], row[5])
        net[row[1]] += complex(row[4], row[6])

    angle = dict(live[:, [0, 8]])
    for row in case["branch"]:
        if not row[10] or row[0] not in net or row[1] not in net:
            continue
        # An ideal transformer at the from end, and then a pi section.
        near = voltage[row[0]] / ((row[8] or 1.0) * np.exp(1j * np.pi / 180 * row[9]))
        far = voltage[row[1]]
        through = (near - far) / complex(row[2], row[3])
        sent = base * near * np.conj(through + 0.5j * row[4] * near)
        returned = base * far * np.conj(-through + 0.5j * row[4] * far)
        net[row[0]] -= sent
        net[row[1]] -= returned
        assert abs(sent - complex(*row[13:15])) + abs(returned - complex(*row[15:17])) < slack
        assert max(abs(sent), abs(returned)) <= (row[5] or np.inf) + slack
        if row[11] or row[12]:
            assert row[11] - 1e-5 <= angle[row[0]] - angle[row[1]] <= row[12] + 1e-5
    assert max(map(abs, net.values())) < slack
    assert abs(cost - objective) < 1e-6 * abs(objective)
    assert case["f"] == objective
    return case
