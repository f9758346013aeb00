"""Running the command, or a script, in processes of its own."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from thevopt.cli.main import main
from thevopt.parallel.launch import descendants, end_with_parent, launch_command

CHECKOUT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Finished:
    returncode: int
    stdout: str
    stderr: str

    @property
    def json(self):
        """Standard output as one object of strict JSON."""
        assert self.stdout, self.stderr
        return json.loads(self.stdout, parse_constant=pytest.fail)


def call_thevopt(capfd, *arguments):
    """Run `thevopt ARGUMENTS` in this process, and give it back its standard output."""
    output = os.dup(1)
    try:
        code = main(list(map(str, arguments)))
    finally:
        os.dup2(output, 1)
        os.close(output)
    return Finished(code, *capfd.readouterr())


def run_thevopt(*arguments, **options):
    """Run `thevopt ARGUMENTS`. The options are those of `run_python`."""
    return run_python("-m", "thevopt", *arguments, **options)


def run_python(*arguments, timeout=100, **options):
    """Run `python ARGUMENTS` to its end. The options are those of `start_python`."""
    return finish(start_python(*arguments, **options), timeout)


def start_python(*arguments, ranks=1, env=None, **options):
    """Start `python ARGUMENTS`, under mpiexec for several `ranks`, with `env` added."""
    words, environment = launch_command(ranks) if ranks > 1 else ([], dict(os.environ))
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [*words, sys.executable, *map(str, arguments)],
        env={
            name: value for name, value in (environment | (env or {})).items() if value is not None
        },
        text=True,
        start_new_session=True,
        preexec_fn=end_with_parent(),
        **(streams | options),
    )


def finish(process, timeout=100):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    finally:
        stop(process)
    return Finished(process.returncode, stdout, stderr)


def stop(process):
    """End a process that `start_python` started, with all its ranks."""
    if process.poll() is None:
        for pid in [process.pid, *descendants(process.pid)]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.wait()
