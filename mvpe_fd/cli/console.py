"""What the terminal shows. Under MPI only the first rank prints."""

import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# The rank and size come from the launcher's variables, because asking MPI would start it.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_last_words: list[str] = []


def _world() -> Any:
    """Return COMM_WORLD if MPI is running, and otherwise None."""
    mpi: Any = sys.modules.get("mpi4py.MPI")
    is_running = hasattr(mpi, "Is_finalized") and mpi.Is_initialized() and not mpi.Is_finalized()
    return mpi.COMM_WORLD if is_running else None


def is_first_rank() -> bool:
    if world := _world():
        return world.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def launched_ranks() -> int:
    return max(int(os.environ.get(name, "1")) for name in _SIZE_VARIABLES)


def notice(message: str) -> None:
    if is_first_rank():
        print(f"mvpe: warning: {message}", file=sys.stderr, flush=True)


def say_if_stopped(text: str) -> None:
    """Keep a text, such as the best values so far, to print if the command is cut short."""
    _last_words[:] = [text] if text else []


def last_words() -> None:
    if _last_words and is_first_rank():
        print(_last_words.pop(), flush=True)


def stop_at_signals(advice: str) -> None:
    """Make SIGINT and SIGTERM end the process at once, which is safe as no file is half written.

    An exception would have to cross PETSc and MPI, which turn it into a traceback or a hang.
    """

    def stop(number: int, _frame: Any) -> None:
        last_words()
        if is_first_rank():
            os.write(2, f"\nmvpe: stopped by {signal.Signals(number).name}.{advice}\n".encode())
        os._exit(128 + number)

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:  # as for a job in the background
            signal.signal(number, stop)


def say(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)


def complain(message: str, status: int) -> int:
    last_words()
    if is_first_rank():
        print(f"mvpe: error: {message}", file=sys.stderr, flush=True)
    else:
        time.sleep(0.5)  # the launcher kills all ranks once one has failed: let the first speak
    return status


def abort(message: str) -> int:
    """Report an error that one rank alone may have, and end the others, which would hang."""
    print(f"mvpe: error: {message}", file=sys.stderr, flush=True)
    if (world := _world()) and world.size > 1:
        world.Abort(1)
    return 1


def progress_bar(total: float | None, unit: str, **style: Any) -> Any:
    from tqdm import tqdm

    pause = 0.1 if sys.stderr.isatty() else 30  # a job's log needs only a line now and then
    return tqdm(
        total=total, unit=unit, mininterval=pause, miniters=0, disable=not is_first_rank(), **style
    )


@contextmanager
def clock(end: float, unit: str | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the simulated time on a bar, labelled "compiling" until then."""
    layout = "{desc}{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:g}{unit} "
    layout = layout + "[{elapsed}<{remaining}]" if end else "{desc}[{elapsed}]"
    with progress_bar(end, f" {unit or ''}", bar_format=layout, desc="compiling ") as bar:

        def show(t: float) -> None:
            is_first = not bar.disable and bar.desc
            bar.update(t - bar.n)
            if is_first:
                bar.set_description_str("")

        yield show


class WarningPrinter(logging.Handler):
    """A log handler that prints each warning once, without breaking a progress bar."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        # Until MPI runs, every rank logs the same. Later, only those that have something to say.
        message = record.getMessage()
        if message not in self._shown and (is_first_rank() or _world()):
            self._shown.add(message)
            tqdm.write(f"mvpe: warning: {message}", file=sys.stderr)
