"""A stochastic program of any size: investing in a ring of power stations.

The first stage builds gas plants, wind farms and the lines between neighbouring regions, within
a budget. Every later stage learns each region's demand and wind, and meets the demand or pays
for what it sheds. The stages in between may build more.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from thevopt.errors import InputError
from thevopt.formats.smps_files import SmpsFiles
from thevopt.formats.text import PathLike, atomic_writer
from thevopt.models.scenario_sampling import uniforms
from thevopt.models.scenarios import MOST_SCENARIOS

#: Per unit of capacity and stage of use.
_INVESTMENT = {"GAS": 28.0, "WIND": 19.0, "LINE": 1.5}
_FUEL, _SHEDDING, _WHEELING = 35.0, 400.0, 0.2
_BUDGET_PER_REGION = 5200.0
_DEMAND, _GROWTH, _WIND = 100.0, 0.08, 0.45
#: The entries of a column: a row and a value each.
_Column = tuple[str, list[tuple[str, float]]]


def write_example(
    stem: PathLike, scenarios: int = 1000, stages: int = 2, regions: int = 8, seed: int = 0
) -> SmpsFiles:
    """Write `stem.cor`, `stem.tim` and `stem.sto`, with exactly this many scenarios."""
    if not 1 <= scenarios <= MOST_SCENARIOS or stages < 2 or regions < 2:
        raise InputError(
            f"the example needs 1 to {MOST_SCENARIOS:,} scenarios, "
            "at least 2 stages and at least 2 regions"
        )
    files = SmpsFiles(*(Path(f"{stem}.{suffix}") for suffix in ("cor", "tim", "sto")))
    example = _Example(stages, regions, seed)
    texts = example.core(), example.time(), example.stoch(scenarios)
    for path, lines in zip(files, texts, strict=True):
        with atomic_writer(path) as stream:
            stream.writelines(line + "\n" for line in lines)
    return files


def _factors(product: int, count: int) -> list[int]:
    """Split a number into factors as even as its primes allow, the largest first."""
    primes, prime = [], 2
    while product > 1:
        prime = prime if prime * prime <= product else product
        if product % prime:
            prime += 1
        else:
            primes.append(prime)
            product //= prime
    factors = [1] * count
    for prime in reversed(primes):
        factors[factors.index(min(factors))] *= prime
    return sorted(factors, reverse=True)


class _Example:
    def __init__(self, stages: int, regions: int, seed: int) -> None:
        self.stages, self.regions, self.seed = stages, range(1, regions + 1), seed
        self.demand, self.wind, self.fuel = (
            mean * (0.7 + 0.6 * uniforms(seed, stream, np.arange(regions)))
            for stream, mean in enumerate((_DEMAND, _WIND, _FUEL))
        )

    def core(self) -> Iterator[str]:
        yield from ("NAME POWER", "ROWS", " N COST")
        for stage in range(self.stages):
            yield from (f" {kind} {name}" for kind, name in self._rows(stage))
        yield "COLUMNS"
        for stage in range(self.stages):
            for name, entries in self._columns(stage):
                yield from (f"    {name} {row} {value:.6g}" for row, value in entries)
        yield "RHS"
        for stage in range(self.stages - 1):
            share = 0.15 if stage else 1.0
            yield f"    RHS BUDGET_{stage} {share * _BUDGET_PER_REGION * len(self.regions):.6g}"
        for stage in range(1, self.stages):
            demands = zip(self.regions, self.demand * (1.0 + _GROWTH) ** (stage - 1), strict=True)
            yield from (f"    RHS DEMAND{region}_{stage} {mean:.6g}" for region, mean in demands)
        yield "ENDATA"

    def time(self) -> Iterator[str]:
        yield from ("TIME POWER", "PERIODS")
        for stage in range(self.stages):
            yield f"    {next(self._columns(stage))[0]} {next(self._rows(stage))[1]} STAGE{stage}"
        yield "ENDATA"

    def stoch(self, scenarios: int) -> Iterator[str]:
        yield from ("STOCH POWER", "BLOCKS DISCRETE MULTIPLY")
        later = range(1, self.stages)
        blocks = [(kind, stage) for kind in ("DEMAND", "WIND") for stage in later]
        counts = _factors(scenarios, len(blocks))
        for stream, ((kind, stage), count) in enumerate(zip(blocks, counts, strict=True), 3):
            width = len(self.regions) + 1
            for outcome in range(count):
                yield f" BL {kind}_{stage} STAGE{stage} {1.0 / count!r}"
                levels = uniforms(self.seed, stream, outcome * width + np.arange(width))
                # Regions share half of their luck.
                for region, luck in zip(self.regions, levels[0] + levels[1:] - 1.0, strict=True):
                    if kind == "DEMAND":
                        yield f"    RHS DEMAND{region}_{stage} {1.0 + 0.4 * luck:.4f}"
                    else:
                        place = f"WIND{region}_{stage - 1} BREEZE{region}_{stage}"
                        yield f"    {place} {1.0 + 0.95 * luck:.4f}"
        yield "ENDATA"

    def _rows(self, stage: int) -> Iterator[tuple[str, str]]:
        for region in self.regions if stage else ():
            yield "E", f"DEMAND{region}_{stage}"
            yield from (("L", f"{row}{region}_{stage}") for row in ("PLANT", "BREEZE", "WIRE"))
        if stage < self.stages - 1:
            yield "L", f"BUDGET_{stage}"
            for region in self.regions if stage else ():
                yield from (("G", f"KEEP{kind}{region}_{stage}") for kind in _INVESTMENT)

    def _columns(self, stage: int) -> Iterator[_Column]:
        for region in self.regions:
            if stage:
                yield from self._operation(region, stage)
            if stage < self.stages - 1:
                yield from self._capacities(region, stage)

    def _operation(self, region: int, stage: int) -> Iterator[_Column]:
        at = f"{region}_{stage}"
        here, there = f"DEMAND{at}", f"DEMAND{region % len(self.regions) + 1}_{stage}"
        yield f"BURN{at}", [("COST", self.fuel[region - 1]), (here, 1), (f"PLANT{at}", 1)]
        yield f"HARVEST{at}", [(here, 1), (f"BREEZE{at}", 1)]
        for name, source, sink in (("SEND", here, there), ("FETCH", there, here)):
            yield name + at, [("COST", _WHEELING), (source, -1), (sink, 0.97), (f"WIRE{at}", 1)]
        yield f"SHED{at}", [("COST", _SHEDDING), (here, 1)]

    def _capacities(self, region: int, stage: int) -> Iterator[_Column]:
        """Yield what stands after a stage, and so serves the next."""
        at, after = f"{region}_{stage}", f"{region}_{stage + 1}"
        uses = {"GAS": ("PLANT", 1.0), "WIND": ("BREEZE", self.wind[region - 1])}
        for kind, price in _INVESTMENT.items():
            row, output = uses.get(kind, ("WIRE", 1.0))
            entries = [("COST", price), (f"BUDGET_{stage}", price), (row + after, -output)]
            if stage:
                entries.append((f"KEEP{kind}{at}", 1))
            if stage < self.stages - 2:
                entries += [(f"BUDGET_{stage + 1}", -price), (f"KEEP{kind}{after}", -1)]
            yield kind + at, entries
