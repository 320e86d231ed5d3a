"""`dgtime`, saving at every fifth step, until the last rank gets SIGKILL at a chosen moment.

Usage: doomed_run.py MOMENT COUNT ARGUMENT...
"""

import itertools
import os
import signal
import sys

from mpi4py import MPI

from dgtime.checkpoints import file as checkpoint_file
from dgtime.cli.main import main
from dgtime.cli.run import Job
from dgtime.output.fields import Fields
from dgtime.output.recorder import Recorder

MOMENTS = {
    "between_steps": (Recorder, "record"),
    "between_row_and_field": (Fields, "write"),
    "within_checkpoint": (checkpoint_file.Layout, "block_checksum"),
    "before_rename": (checkpoint_file, "_commit"),
    "before_pictures": (Recorder, "draw"),
}


def die_at(owner, name, count):
    original, calls = getattr(owner, name), itertools.count(1)

    def doomed(*arguments):
        if next(calls) == count and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(owner, name, doomed)


if __name__ == "__main__":
    save = Job._save
    Job._save = lambda job: job.run.statistics.steps % 5 or save(job)
    die_at(*MOMENTS[sys.argv[1]], int(sys.argv[2]))
    sys.exit(main([*sys.argv[3:], "--set", "output.checkpoint_seconds=0"]))
