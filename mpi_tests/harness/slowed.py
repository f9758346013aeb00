"""The `thevopt` command with a pause after each iteration: a small problem that takes long.

THEVOPT_TEST_PAUSE gives the seconds. A requeued SLURM job runs at full speed.
"""

import os
import time

from thevopt.cli.main import run
from thevopt.report.log import Log

show = Log.iteration


def show_and_pause(log, iteration):
    show(log, iteration)
    if "SLURM_RESTART_COUNT" not in os.environ:
        time.sleep(float(os.environ["THEVOPT_TEST_PAUSE"]))


if __name__ == "__main__":
    Log.iteration = show_and_pause
    run()
