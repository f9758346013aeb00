"""Reading DIMACS minimum-cost flow files."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.text import parse_number, quoted, read_lines

_FORMS = {"p": "p min NODES ARCS", "n": "n NODE SUPPLY", "a": "a FROM TO LOWER UPPER COST"}
#: More nodes than this would only fill the memory.
_MAXIMUM_NODES = 1 << 30
#: Nodes without an arc take no room in the file, so its size does not bound their memory.
_IDLE_NODES = 1_000_000


@dataclass(frozen=True)
class FlowData:
    """A network whose nodes are numbered from 0."""

    supply: Floats
    tails: Integers
    heads: Integers
    lower: Floats
    upper: Floats
    cost: Floats


def read_flow(path: Path) -> FlowData:
    nodes, promised, header = 0, 0, 0
    supply: dict[int, float] = {}
    arcs: list[tuple[int, int, float, float, float]] = []
    for line, text in enumerate(read_lines(path), 1):
        words = text.split()
        kind = words[0].lower() if words else "c"
        if kind[0] in "c#":
            continue
        _check_form(kind, words, bool(header), path, line)
        if kind == "a":
            tail, head = _node(words[1], nodes, path, line), _node(words[2], nodes, path, line)
            lower, upper = parse_number(words[3], path, line), parse_number(words[4], path, line)
            arcs.append((tail, head, lower, upper, parse_number(words[5], path, line, finite=True)))
        elif kind == "n":
            node = _node(words[1], nodes, path, line)
            if node in supply:
                raise InputError(f"node {node + 1} already has a supply", path, line)
            supply[node] = parse_number(words[2], path, line, finite=True)
        else:
            nodes, promised, header = (
                _count(words[2], path, line),
                _count(words[3], path, line),
                line,
            )
    if not header:
        raise InputError(f"has no line '{_FORMS['p']}'", path)
    if len(arcs) != promised:
        hint = "; it may be cut short" if len(arcs) < promised else ""
        raise InputError(f"promises {promised:,} arcs and has {len(arcs):,}{hint}", path, header)
    if nodes > 2 * len(arcs) + _IDLE_NODES:
        cause = f"declares {nodes:,} nodes, of which more than {_IDLE_NODES:,} have no arc"
        raise InputError(cause, path, header)
    tails, heads, lowers, uppers, costs = np.array(arcs, np.float64).reshape(-1, 5).T.copy()
    supplies = np.zeros(nodes)
    supplies[list(supply)] = list(supply.values())
    return FlowData(supplies, tails.astype(np.int64), heads.astype(np.int64), lowers, uppers, costs)


def _check_form(kind: str, words: list[str], started: bool, path: Path, line: int) -> None:
    if kind not in _FORMS:
        raise InputError(f"a line starts with c, p, n or a, not {quoted(words[0])}", path, line)
    if started == (kind == "p"):
        cause = "there is a second p line" if started else f"'{_FORMS['p']}' must come first"
        raise InputError(cause, path, line)
    if kind == "p" and len(words) > 1 and words[1].lower() != "min":
        cause = f"the problem is {quoted(words[1])}; only minimum-cost flows ('p min') are read"
        raise InputError(cause, path, line)
    if len(words) != _FORMS[kind].count(" ") + 1:
        raise InputError(f"expected '{_FORMS[kind]}'", path, line)


def _count(word: str, path: Path, line: int) -> int:
    if not (word.isdecimal() and len(word) < 12 and int(word) <= _MAXIMUM_NODES):
        raise InputError(f"{quoted(word)} is not a count up to {_MAXIMUM_NODES:,}", path, line)
    return int(word)


def _node(word: str, nodes: int, path: Path, line: int) -> int:
    number = int(word) if word.isdecimal() and len(word) < 12 else 0
    if not 1 <= number <= nodes:
        raise InputError(f"{quoted(word)} is not a node from 1 to {nodes}", path, line)
    return number - 1
