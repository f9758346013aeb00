"""The `thevopt` command: parse, start the ranks, run a subcommand, and exit with its code."""

from __future__ import annotations

import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

import thevopt
from thevopt.errors import InputError, suggestion
from thevopt.parallel import failure
from thevopt.parallel.job import launched

if TYPE_CHECKING:
    import argparse

#: Each has a module of its name with `add_arguments(parser)` and `execute(arguments, session)`.
COMMANDS = {
    "solve": "solve a problem",
    "inspect": "show a problem's sizes, blocks, ports, balance and memory",
    "convert": "write a problem as one MPS file, or as a folder of blocks",
    "equivalent": "reduce a circuit to its Thevenin and Norton equivalents at some ports",
    "generate": "write an example problem of any size",
    "compare": "run several methods on one problem",
    "scale": "run a strong or a weak scaling study",
    "doctor": "show which MPI, PETSc, BLAS and vector unit are in use",
}
#: These start processes of their own, or none, so they have no `-n`.
_SERIAL = ("generate", "scale")
#: The options that bear on whether ranks are started.
_LAUNCH_OPTIONS = ("-n", "--ranks", "-h", "--help", "--launched")
_EPILOGUE = """\
'thevopt COMMAND --help' lists a command's options.
Exit codes: 0 optimal, 1 any other status, 2 bad input or usage, 3 internal error."""


def run() -> NoReturn:
    """Run the command line of this process, and end the process."""
    # Imports and parsers make many objects and few cycles.
    gc.set_threshold(100_000)
    code = main(sys.argv[1:])
    failure.flush_streams()
    if "petsc4py.PETSc" in sys.modules or sys.getprofile() or sys.gettrace():
        # PETSc prints -log_view as Python exits, and profilers their findings.
        sys.exit(code)
    # Taking Python and NumPy apart object by object would add a tenth of a second.
    atexit._run_exitfuncs()
    if (mpi := failure.running_mpi()) is not None:
        import ctypes

        mpi.Finalize()
        # MPICH takes leave of its launcher in an exit handler of the C library. Without that the
        # launcher kills the other ranks.
        ctypes.PyDLL(None).exit(code)
    os._exit(code)


def main(words: Sequence[str]) -> int:
    """Run a command line and return its exit code."""
    try:
        return _dispatch(list(words))
    except InputError as error:
        return _refuse(error)
    except KeyboardInterrupt:
        failure.fail(failure.EXIT_CANCELLED, lambda: _complain("interrupted"))
        return failure.EXIT_CANCELLED
    except BrokenPipeError:
        # The reader of the output has left, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        failure.fail(1, lambda: None)
        return 1
    except MemoryError:
        advice = "out of memory; 'thevopt inspect' estimates the need, and more nodes divide it"
        failure.fail(failure.EXIT_INTERNAL, lambda: _complain(advice))
    except Exception:
        failure.fail(failure.EXIT_INTERNAL, _report_internal_error)
    return failure.EXIT_INTERNAL


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Parse a command line. Only the named command's module is loaded."""
    import argparse

    from thevopt.cli.arguments import Parser, add_common, split_petsc_options

    parser = Parser(prog="thevopt", description=thevopt.__doc__.split("\n")[0], epilog=_EPILOGUE)
    parser.add_argument("--version", action="version", version=f"thevopt {thevopt.__version__}")
    parser.add_argument("-n", "--ranks", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--launched", action="store_true", help=argparse.SUPPRESS)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    name = next((word for word in words if not word.startswith("-") and not word.isdigit()), None)
    if name is None:
        for each, summary in COMMANDS.items():
            commands.add_parser(each, help=summary)
        parser.parse_args(words)
        parser.error("name a command: " + ", ".join(COMMANDS))
    if name not in COMMANDS:
        hint = (
            f" (did you mean 'solve {name}'?)"
            if os.path.exists(name)
            else suggestion(name, COMMANDS)
        )
        parser.error(f"there is no command '{name}'{hint}")
    command = commands.add_parser(
        name, description=f"{COMMANDS[name][0].upper()}{COMMANDS[name][1:]}."
    )
    importlib.import_module(f"thevopt.cli.{name}").add_arguments(command)
    add_common(command, ranks=name not in _SERIAL)
    own, petsc = split_petsc_options(words)
    arguments, extra = parser.parse_known_args(
        own, argparse.Namespace(petsc=petsc, json=False, quiet=False)
    )
    for word in extra:
        if word.startswith("-") or not hasattr(arguments, "files"):
            known = list(command._option_string_actions)
            command.error(f"'{word}' is not an option{suggestion(word.split('=')[0], known)}")
        arguments.files.append(word)
    return arguments


def _dispatch(words: list[str]) -> int:
    if count := _plainly_asked_ranks(words):
        from thevopt.cli.ranks import launch

        return launch(count, words)
    arguments = parse(words)
    from thevopt.cli import ranks, startup

    if arguments.command not in _SERIAL and ranks.must_launch(arguments):
        return ranks.launch(arguments.ranks, words)
    mpi = ranks.join(arguments)
    startup.import_numpy()
    from thevopt.cli.session import open_session

    with open_session(arguments, mpi) as session:
        return importlib.import_module(f"thevopt.cli.{arguments.command}").execute(
            arguments, session
        )


def _plainly_asked_ranks(words: list[str]) -> int | None:
    """Recognise `solve ... -n N` without the parser, which the ranks will run anyway."""
    special = [word for word in words if word == "--" or word.startswith(_LAUNCH_OPTIONS)]
    if words[:1] != ["solve"] or special != ["-n"] or launched():
        return None
    count = [*words, ""][words.index("-n") + 1]
    return int(count) if count.isdecimal() and len(count) < 9 and int(count) > 1 else None


def _refuse(error: InputError) -> int:
    job, mpi = launched(), failure.running_mpi()
    if job and job[2] > 0 and (mpi is None or mpi.COMM_WORLD.Get_size() == 1):
        # These ranks cannot reach rank 0. Had they failed, the launcher might end it unheard.
        return 0
    failure.fail(failure.EXIT_INPUT, lambda: _complain(f"error: {error}"))
    return failure.EXIT_INPUT


def _complain(text: str) -> None:
    print(f"thevopt: {text}", file=sys.stderr, flush=True)


def _report_internal_error() -> None:
    import traceback

    traceback.print_exc()
    mpi = failure.running_mpi()
    where = "" if mpi is None else f" on rank {mpi.COMM_WORLD.Get_rank()}"
    _complain(f"internal error{where}; please report it, with the output of 'thevopt doctor'")
