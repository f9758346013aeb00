"""The option `-n`: starting ranks, passing signals on to them, and joining them."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from thevopt.errors import InputError
from thevopt.parallel.failure import EXIT_CANCELLED, EXIT_INTERNAL
from thevopt.parallel.job import launched
from thevopt.parallel.launch import descendants, end_with_parent, launch_command, own_command
from thevopt.parallel.threads import divide_cores
from thevopt.parallel.world import world

if TYPE_CHECKING:
    import argparse

#: Tells the ranks, whose own output is a pipe, that a person is watching.
TERMINAL_VARIABLE = "THEVOPT_TERMINAL"
_PASSED_ON = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


def must_launch(arguments: argparse.Namespace) -> bool:
    """Tell whether `-n` asks for ranks that are not running yet."""
    ranks, job = arguments.ranks, launched()
    if ranks is not None and ranks < 1:
        raise InputError(f"-n must be at least 1, not {ranks}")
    if ranks in (None, 1) or arguments.launched or (job and job[1] == ranks):
        return False
    if job and job[1] > 1:
        raise InputError(f"{job[0]} has started {job[1]} ranks already, so leave out -n {ranks}")
    return True


def join(arguments: argparse.Namespace) -> Any:
    """Return this job's mpi4py communicator, if any. It runs before NumPy loads BLAS."""
    mpi = None if arguments.ranks == 1 else world()
    divide_cores(mpi)
    return mpi


def launch(ranks: int, words: Sequence[str]) -> int:
    """Run a command line on some ranks, and return its exit code.

    The launcher gets a session of its own. It would answer Ctrl-C by killing the ranks, whereas
    they should stop at the next iteration and report the best point.
    """
    import subprocess

    command, environment = launch_command(ranks)
    if sys.stderr.isatty():
        environment[TERMINAL_VARIABLE] = "1"
    job = subprocess.Popen(
        [*command, *own_command(["--launched", *words])],
        env=environment,
        stdin=None if "/dev/stdin" in words else subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=end_with_parent(),
    )
    for number in _PASSED_ON:
        signal.signal(number, lambda received, _: _pass_on(received, job.pid))
    code = job.wait()
    if 0 <= code <= EXIT_INTERNAL or code == EXIT_CANCELLED:
        return code
    print(f"thevopt: {_cause_of_death(code)}", file=sys.stderr)
    return EXIT_INTERNAL


def _pass_on(number: int, launcher: int) -> None:
    """Signal the ranks on this node; they tell the others. If there are none, the launcher."""
    python = os.path.realpath(sys.executable)
    ranks = [pid for pid in descendants(launcher) if os.path.realpath(f"/proc/{pid}/exe") == python]
    for pid in ranks or [launcher]:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def _cause_of_death(code: int) -> str:
    number = abs(code) % 128
    if number not in signal.valid_signals():
        return f"the ranks ended with code {code}"
    hint = ", which often means that memory ran out" if number == signal.SIGKILL else ""
    return f"a rank was ended by signal {number} ({signal.strsignal(number)}){hint}"
