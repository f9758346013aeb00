"""The names of an equivalent's ports, and numbers that users give for them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError, suggestion
from thevopt.models.checking import numbers

#: One number for all ports, one for each, or a mapping from some ports' names.
PortValues = ArrayLike | Mapping[str, float]


def per_port(what: str, given: PortValues, ports: Sequence[str], default: float = 0.0) -> Floats:
    values = np.full(len(ports), default)
    if isinstance(given, Mapping):
        values[port_indices(list(given), ports)] = numbers(
            what, list(given.values()), infinite=bool(default)
        )
        return values
    values[:] = numbers(what, given, values.shape, infinite=bool(default))
    return values


def port_indices(names: Sequence[str], ports: Sequence[str]) -> Integers:
    index = {name: place for place, name in enumerate(ports)}
    for name in names:
        if name not in index:
            raise InputError(f"there is no port '{name}'{suggestion(str(name), ports)}")
    return np.array([index[name] for name in names], np.int64)


def port_names(given: Sequence[str] | None, count: int) -> Sequence[str]:
    """Check the names of some ports, or make them up."""
    if given is None:
        return [f"z{index}" for index in range(count)]
    if isinstance(given, str) or len(given) != count:
        raise InputError("give the ports as a list with one name for each")
    for name, uses in Counter(given).most_common(1):
        if uses > 1:
            raise InputError(f"port '{name}' is given twice")
    return [str(name) for name in given]


def place_names(places: Integers, additive: Flags) -> list[str]:
    return [f"{'c' if adds else 'z'}{place}" for place, adds in zip(places, additive, strict=True)]
