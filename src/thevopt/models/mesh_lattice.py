"""The elements of a generated grid, each computed from its position and the seed alone."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError, suggestion
from thevopt.formats.text import quoted
from thevopt.models.mesh_boxes import Box

_SIZE = re.compile(r"(\d{1,10})x(\d{1,10})(?:x(\d{1,10}))?")
_MAXIMUM_SITES = 1 << 39
#: Each metal layer of a power grid conducts this much better than the one below.
_LAYER_RATIO = 2.0
_MAXIMUM_LAYERS = 30
#: The conductances of a via and of a pad, in units of the lowest layer's wire.
_VIA, _PAD = 2.0, 10.0
_SITES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Lattice:
    """Sites joined to their neighbours by resistors, fed through pads from one supply.

    In a plain grid every site has a load and every layer may have pads. A power grid has `layers`
    of wires along x and y by turns, with vias between them, loads below and pads on top.
    """

    x: int
    y: int
    z: int = 1
    layers: int = 0
    seed: int = 0
    #: Ohms between neighbours, in the lowest layer.
    resistance: float = 1.0
    #: Conductances and loads vary by up to this fraction.
    spread: float = 0.5
    #: Sites from one pad to the next.
    pitch: int = 50
    supply: float = 1.0
    #: Amperes drawn at each site that has a load.
    load: float = 1e-5

    @staticmethod
    def parse(text: str) -> Lattice:
        """Read `NXxNY[xNZ][,name=value...]`."""
        size, *settings = text.lower().split(",")
        match = _SIZE.fullmatch(size.strip())
        if match is None:
            cause = "write its size as 300x200 or 50x50x50, and options as in 300x200,layers=4"
            raise InputError(f"{quoted(text)} is not a grid; {cause}")
        kinds: dict[str, Any] = {each.name: type(each.default) for each in fields(Lattice)[3:]}
        given: dict[str, Any] = {}
        for setting in settings:
            name, _, value = map(str.strip, setting.partition("="))
            if name not in kinds:
                hint = suggestion(name, kinds) or f"; it has {', '.join(kinds)}"
                raise InputError(f"a grid has no option {quoted(name)}{hint}")
            try:
                given[name] = kinds[name](value)
            except ValueError:
                kind = "a whole number" if kinds[name] is int else "a number"
                raise InputError(f"a grid's {name} is {kind}, not {quoted(value)}") from None
        return Lattice(int(match[1]), int(match[2]), int(match[3] or 1), **given)

    def __post_init__(self) -> None:
        for holds, rule in (
            (min(self.x, self.y, self.z) > 0, "sides must be at least 1"),
            (self.sites < _MAXIMUM_SITES, f"nodes must be fewer than {_MAXIMUM_SITES:,}"),
            (self.layers == 0 or 2 <= self.layers <= _MAXIMUM_LAYERS, "layers must be 2 to 30"),
            (self.layers == 0 or self.z == 1, "layers replace its third side, so give only one"),
            (0 <= self.seed < 1 << 32, "seed must be from 0 to 4294967295"),
            (1e-100 < self.resistance < 1e100, "resistance must be positive and finite"),
            (0.0 <= self.spread < 1.0, "spread must be at least 0 and below 1"),
            (0 < self.pitch < _MAXIMUM_SITES, "pitch must be at least 1"),
            (math.isfinite(self.supply + self.load), "supply and load must be finite"),
        ):
            if not holds:
                raise InputError(f"a grid's {rule}")

    def __str__(self) -> str:
        size = f"{self.x}x{self.y}" + (f"x{self.z}" if self.z > 1 else "")
        changed = [
            each.name for each in fields(self)[3:] if getattr(self, each.name) != each.default
        ]
        return ",".join([size, *(f"{name}={getattr(self, name)}" for name in changed)])

    @property
    def box(self) -> Box:
        return Box((0, 0, 0), (self.layers or self.z, self.y, self.x))

    @property
    def sites(self) -> int:
        return self.box.size

    @property
    def strides(self) -> tuple[int, int, int]:
        return self.x * self.y, self.x, 1

    def sites_in(self, box: Box) -> Integers:
        return self.box.indices(box)

    def coordinates(self, sites: Any) -> tuple[Any, Any, Any]:
        rows, x = divmod(sites, self.x)
        return *divmod(rows, self.y), x

    def name(self, site: int) -> str:
        z, y, x = self.coordinates(site)
        return f"n{z}_{x}_{y}"

    def conductances(self, axis: int, sites: Integers) -> Floats:
        """Return the conductance from each site to the next along an axis, or 0 for no wire."""
        values = self._variation(sites, axis) / self.resistance
        if not self.layers:
            return values
        layer = sites // self.strides[0]
        return values * _LAYER_RATIO**layer * (_VIA if axis == 0 else layer % 2 == axis % 2)

    def pads(self, sites: Integers) -> Floats:
        """Return each site's conductance to the supply."""
        z, y, x = (
            at % self.pitch == min(self.pitch, side) // 2
            for at, side in zip(self.coordinates(sites), self.box.shape, strict=True)
        )
        if not self.layers:
            return (z & y & x) * (_PAD / self.resistance)
        top = sites // self.strides[0] == self.layers - 1
        return (top & y & x) * (_PAD * _LAYER_RATIO ** (self.layers - 1) / self.resistance)

    def loads(self, sites: Integers) -> Floats:
        loads = self.load * self._variation(sites, 3)
        return loads * (sites < self.strides[0]) if self.layers else loads

    def _variation(self, sites: Integers, stream: int) -> Floats:
        """Return factors around 1, by the SplitMix64 hash of the site, the stream and the seed."""
        state = sites.astype(np.uint64) * np.uint64(4) + np.uint64(stream + 1)
        state *= np.uint64(0x9E3779B97F4A7C15)
        state += np.uint64(self.seed * 0xD1B54A32D192ED03 % (1 << 64))
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
        return 1.0 + self.spread * ((state >> np.uint64(11)).view(np.int64) * 2.0**-52 - 1.0)

    def cards(self, supply: str) -> Iterator[str]:
        """Yield the SPICE lines of the resistors and loads. `supply` is the pads' far node."""
        for start in range(0, self.sites, _SITES_AT_ONCE):
            sites = np.arange(start, min(start + _SITES_AT_ONCE, self.sites))
            for axis, at in enumerate(self.coordinates(sites)):
                wires = self.conductances(axis, sites) * (at + 1 < self.box.shape[axis])
                for site, g in _nonzero(sites, wires):
                    ends = f"{self.name(site)} {self.name(site + self.strides[axis])}"
                    yield f"R{'zyx'[axis]}{site} {ends} {1.0 / g!r}\n"
            for site, g in _nonzero(sites, self.pads(sites)):
                yield f"Rp{site} {self.name(site)} {supply} {1.0 / g!r}\n"
            for site, current in _nonzero(sites, self.loads(sites)):
                yield f"I{site} {self.name(site)} 0 {current!r}\n"


def _nonzero(sites: Integers, values: Floats) -> Iterator[tuple[int, float]]:
    return zip(sites[values != 0.0].tolist(), values[values != 0.0].tolist(), strict=True)
