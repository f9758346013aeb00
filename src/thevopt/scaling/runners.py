"""Carrying out a run: here, as a step of the present SLURM job, or as a job of its own."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence

from thevopt.errors import InputError
from thevopt.formats.text import atomic_writer
from thevopt.parallel.launch import end_with_parent, own_command
from thevopt.parallel.threads import THREAD_VARIABLES
from thevopt.scaling.study import Run, Study

_ERROR_PREFIX = "thevopt: error: "
_SRUN = ["srun", "--cpu-bind=cores", "--kill-on-bad-exit=1"]


def run_here(study: Study, run: Run, srun: bool) -> None:
    """Solve and wait. An input error ends the study, as every other run would meet it too."""
    words = own_command(study.solve_words(run))
    if srun:
        _require("srun")
        # srun would otherwise spread a few ranks over all the job's nodes.
        words = [*_SRUN, f"--ntasks={run.ranks}", "--distribution=block,Pack", *words]
    else:
        words += ["-n", str(run.ranks)]
    environment = os.environ | _threads()
    with study.path(run, ".json").open("w") as output, study.path(run, ".log").open("w") as log:
        subprocess.run(
            words,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=log,
            preexec_fn=end_with_parent(),
        )
    if study.result(run) is None:
        for line in study.path(run, ".log").read_text(errors="replace").splitlines():
            if line.startswith(_ERROR_PREFIX):
                raise InputError(line.removeprefix(_ERROR_PREFIX))


def submit(study: Study, run: Run, options: Sequence[str]) -> str:
    """Submit a run unless it is in the queue already, and return its job's number."""
    _require("sbatch")
    marker = study.path(run, ".job")
    if marker.exists() and _queued(job := marker.read_text().strip()):
        return job
    command = shlex.join([*_SRUN, *own_command(study.solve_words(run))])
    output, log = (shlex.quote(str(study.path(run, s).resolve())) for s in (".json", ".log"))
    script = study.path(run, ".sbatch")
    with atomic_writer(script) as stream:
        stream.write("#!/bin/bash\nexport SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}\n")
        stream.writelines(f"export {name}={count}\n" for name, count in _threads().items())
        stream.write(f"{command} >{output} 2>{log}\n")
    slurm_log = str(study.path(run, ".slurm").resolve()).replace("%", "%%")
    words = [f"--job-name=thevopt-{run.name}", f"--ntasks={run.ranks}", f"--output={slurm_log}"]
    answer = subprocess.run(
        ["sbatch", "--parsable", *words, *options, script.resolve()], capture_output=True, text=True
    )
    if answer.returncode != 0:
        raise InputError(f"sbatch refused the job: {' '.join(answer.stderr.split())}", script)
    job = answer.stdout.strip().split(";")[0]
    with atomic_writer(marker) as stream:
        stream.write(job + "\n")
    return job


def _threads() -> dict[str, str]:
    """One rank would otherwise use all the cores for BLAS, and be no fair base for a speed-up."""
    chosen = any(map(os.environ.get, THREAD_VARIABLES))
    return {} if chosen else dict.fromkeys(THREAD_VARIABLES, "1")


def _queued(job: str) -> bool:
    words = ["squeue", "--noheader", "--format=%i", f"--jobs={job}"]
    return bool(subprocess.run(words, capture_output=True, text=True).stdout.strip())


def _require(program: str) -> None:
    if shutil.which(program) is None:
        raise InputError(f"{program} was not found; leave out --launcher to run on this machine")
