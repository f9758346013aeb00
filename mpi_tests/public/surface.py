"""List what programs may rely on: names, signatures, flags, JSON keys and CSV columns.

After adding to any of them, `python -m mpi_tests.public.surface` writes `surface.txt` again.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import get_args
from unittest import mock

import thevopt
from mpi_tests.stored.write import INPUTS, SAMPLES, STUDY
from thevopt.cli import main
from thevopt.cli.arguments import Parser, add_common
from thevopt.cli.diagnosis import Finding
from thevopt.problem.options import Options
from thevopt.problem.result import Status
from thevopt.readers import FORMATS

PINNED = Path(__file__).with_name("surface.txt")
MESHES = Path(__file__).parents[2] / "meshes"
#: Classes that users receive and never construct, and the members that are theirs to use.
RETURNED = {
    "problem.result.Result": None,
    "problem.result.BlockSolution": None,
    "methods.monitor.Iteration": None,
    "models.equivalent.Operating": None,
    "models.flow.FlowResult": None,
    "models.control.ControlResult": None,
    "models.estimation.LeastSquaresResult": None,
    "models.network.NetworkResult": None,
    "models.network.Network": ("equivalent", "loaded"),
    "adapters.pyomo.Solver": ("solve", "load_vars"),
}
#: Objects whose keys are names from the user's problem, and those that are there for people.
OPAQUE = {"first_stage", "ev_first_stage", "coefficients", "model"}
NAMED = {"terminals"}
MODELS = {
    "infeasible.lp": "Minimize\n x + y\nSubject To\n a: x + y >= 4\n b: x + 2 y <= 1\nEnd\n",
    "unbounded.lp": "Minimize\n - x - y\nSubject To\n a: x - y >= 4\nEnd\n",
    "crossed.lp": "Minimize\n x\nSubject To\n a: x >= 0\nBounds\n 3 <= x <= 2\nEnd\n",
}
RUNS = [
    "solve shop.sto --evaluate --checkpoint saved",
    "solve shop.sto --method primal",
    "solve shop.sto --method prox",
    "solve shop.sto --method rosen",
    "solve demo.lp",
    *(f"solve {name}" for name in MODELS),
    "solve three_areas.m",
    "solve short.m",
    "solve amplifier.sp",
    "solve grid:3x3",
    "solve annulus.msh --terminals inner=1 outer=0",
    "solve transport.min",
    "inspect demo.lp",
    "convert shop.sto -o shop.mps",
    "equivalent amplifier.sp --ports in out --load out=1k",
    "generate mesh 2x2",
    "compare shop.sto --methods interior-point",
    f"{STUDY} study",
    "doctor",
]


def surface():
    """Return the lines of `surface.txt`. This writes to the working folder."""
    return [*python_lines(), *flag_lines(), *output_lines()]


def python_lines():
    for name in thevopt.__all__:
        value = getattr(thevopt, name)
        built = value is not thevopt.Result and not name.startswith("Input")
        yield f"python {name}{signature(value) if built else ''}"
        if inspect.isclass(value) and built:
            yield from member_lines(value)
    for place, members in RETURNED.items():
        module, name = place.rsplit(".", 1)
        kind = getattr(importlib.import_module(f"thevopt.{module}"), name)
        yield from member_lines(kind, members)
        if dataclasses.is_dataclass(kind):
            yield from (f"python {name}.{field}" for field in public(kind.__annotations__))
    yield from (f"python Equivalent.{name}" for name in public(thevopt.Equivalent.__annotations__))
    yield from (f"python Solver.{name}" for name in public(vars(adapter("pyomo").Solver())))
    yield f"python linopy.solve{signature(adapter('linopy').solve)}"
    for field in dataclasses.fields(Options):
        yield f"python solve({field.name}={field.default!r})"
    for key, kind in FORMATS.items():
        name = "mps" if key == "linear" else key
        for option in list(inspect.signature(kind.load()).parameters.values())[2:]:
            yield f"python read(format={name!r}, {option.name}={option.default!r})"
    yield from (f"status {status}" for status in get_args(Status))


def adapter(name):
    return importlib.import_module(f"thevopt.adapters.{name}")


def public(names):
    return [name for name in names if not name.startswith("_")]


def member_lines(kind, members=None):
    fields = getattr(kind, "__dataclass_fields__", ())
    for name in members or [each for each in public(vars(kind)) if each not in fields]:
        value = getattr(kind, name)
        yield f"python {kind.__name__}.{name}{signature(value) if callable(value) else ''}"


def signature(function):
    given = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in given.parameters.values() if p.name != "self"]
    return str(given.replace(parameters=bare, return_annotation=given.empty))


def flag_lines():
    for name in main.COMMANDS:
        parser = Parser()
        importlib.import_module(f"thevopt.cli.{name}").add_arguments(parser)
        add_common(parser, ranks=name not in main._SERIAL)
        yield from parser_lines(name, parser)


def parser_lines(command, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for kind, inner in action.choices.items():
                yield from parser_lines(f"{command} {kind}", inner)
        elif action.option_strings and action.dest != "help":
            value = {0: "", None: " VALUE"}.get(action.nargs, " VALUE...")
            choices = f" of {'|'.join(action.choices)}" if action.choices else ""
            yield f"flag {command} {', '.join(action.option_strings)}{value}{choices}"


def output_lines():
    write_inputs()
    found = {f"json {run.split()[0]} {key}" for run in RUNS for key in keys(figures(run))}
    yield from sorted(found)
    main.main(["solve", "demo.lp", "--solution", "solution.csv", "-q"])
    for name in ("solution.csv", "study/measured.csv", "study/prediction.csv"):
        yield f"csv {Path(name).name} {Path(name).read_text('utf-8').splitlines()[0]}"


def write_inputs():
    for folder in (INPUTS, MESHES):
        shutil.copytree(folder, ".", dirs_exist_ok=True)
    shutil.copytree(SAMPLES / "study-1", "study")
    shutil.copy(MESHES.parent / "examples/three_areas.m", ".")
    short = Path("line.m").read_text("utf-8").replace(" 50e3 ", " 180e3 ")
    for name, text in {**MODELS, "short.m": short}.items():
        Path(name).write_text(text, "utf-8")


def figures(words):
    """Return the JSON of a command, without the plots and the trial launch that take long."""
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(open("out.json", "w"))
        for name, value in {
            "cli.session._reserve_standard_output": stream,
            "scaling.plots.plot_measured": None,
            "scaling.plots.plot_predicted": None,
            "cli.diagnosis.diagnose": [Finding("MPI", "ok", "")],
        }.items():
            stack.enter_context(mock.patch(f"thevopt.{name}", return_value=value))
        main.main([*words.split(), "--json", "-q"])
    return json.loads(Path("out.json").read_text())


def keys(value, path=()):
    """Yield the path of every value. `[]` stands for a list's entries and `*` for any name."""
    if isinstance(value, dict) and not OPAQUE.intersection(path):
        for key, item in value.items():
            yield from keys(item, (*path, "*" if NAMED.intersection(path[-1:]) else key))
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for item in value:
            yield from keys(item, (*path, "[]"))
    else:
        yield ".".join(path).replace(".[]", "[]")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        PINNED.write_text("\n".join(surface()) + "\n")
