"""What the terminal shows. Under MPI only the first rank speaks."""

import logging
import os
import sys
import time
from typing import Any

# From the launcher's variables, because asking MPI would start it.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


def is_first_rank() -> bool:
    if mpi := sys.modules.get("mpi4py.MPI"):
        return mpi.COMM_WORLD.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def say(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)


def complain(message: str, status: int) -> int:
    if is_first_rank():
        print(f"mvpe: error: {message}", file=sys.stderr, flush=True)
    else:
        time.sleep(0.5)  # the launcher kills all ranks once one has failed: let the first speak
    return status


def abort(message: str) -> int:
    """For a failure that may have struck one rank alone: the others would wait for it forever."""
    print(f"mvpe: error: {message}", file=sys.stderr, flush=True)
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(1)
    return 1


def progress_bar(total: int | None, unit: str) -> Any:
    from tqdm import tqdm

    pause = 0.1 if sys.stderr.isatty() else 30  # a job's log needs only a line now and then
    return tqdm(total=total, unit=unit, mininterval=pause, disable=not is_first_rank())


class Notices(logging.Handler):
    """Prints warnings without breaking a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(f"mvpe: warning: {record.getMessage()}", file=sys.stderr)
