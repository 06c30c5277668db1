"""What the terminal shows. Under MPI only the first rank prints."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .. import compiling

# The rank and size come from the launcher's variables, because asking MPI would start it.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_FIRST_FORECAST = 0.2  # the share of the work after which the time left is shown
_PATIENCE = 30  # seconds that a rank with an error waits for the first rank to report it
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
    """Report an error that all ranks should have, and return the exit status."""
    last_words()
    if not is_first_rank():
        if _world():
            return status  # MPI's finalisation waits for the first rank
        # The launcher kills all ranks as soon as one has failed, so the first must fail first.
        # A rank that outlives this wait may be alone with its error, such as a missing file.
        time.sleep(_PATIENCE)
    print(f"mvpe: error: {message}", file=sys.stderr, flush=True)
    return status


def abort(message: str) -> int:
    """Report an error that one rank alone may have, and end the others, which would hang."""
    print(f"mvpe: error: {message}", file=sys.stderr, flush=True)
    if (world := _world()) and world.size > 1:
        world.Abort(1)
    return 1


@contextmanager
def progress_bar(total: float | None, done: str = "{n} runs", **style: Any) -> Iterator[Any]:
    """Yield a tqdm bar, which also shows when forms compile. `done` words the progress so far."""
    from tqdm import tqdm

    class Bar(tqdm):
        @property
        def format_dict(self) -> dict[str, Any]:
            own = super().format_dict
            # The first steps are far shorter than the rest, and would foretell weeks.
            is_known = total and own["rate"] and _FIRST_FORECAST * total <= self.n < total
            left = self.format_interval((total - self.n) / own["rate"]) if is_known else ""
            return own | {"left": left and f", {left} left"}

    pause = 0.1 if sys.stderr.isatty() else 30  # a job's log needs only a line now and then
    layout = (
        "{desc}" + "{percentage:3.0f}%|{bar}| " * bool(total) + done + " [{elapsed}{left}{postfix}]"
    )
    style |= {"bar_format": layout, "mininterval": pause, "miniters": 0}
    with Bar(total=total, disable=not is_first_rank(), **style) as bar:
        compiling.listeners[:] = [] if bar.disable else [notice := _CompilingNotice(bar)]
        try:
            yield bar
        finally:
            if compiling.listeners:
                compiling.listeners.clear()
                notice.close()


class _CompilingNotice:
    """Labels a bar while forms compile. Its delays keep cached ones from making it flicker."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._began = bar, 0.0
        self._timer = threading.Timer(0, bool)

    def __call__(self, is_compiling: bool) -> None:
        self._timer.cancel()
        if not is_compiling:  # so that this time does not count in the forecast
            self._bar.last_print_t += time.time() - self._began
        self._began = time.time()
        if is_compiling != bool(self._bar.desc):
            delay, label = (0.3, "compiling forms: ") if is_compiling else (3, "")
            self._timer = threading.Timer(delay, self._bar.set_description_str, [label])
            self._timer.start()

    def close(self) -> None:
        self._timer.cancel()
        self._bar.set_description_str("", refresh=False)


@contextmanager
def clock(end: float, unit: str | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the simulated time on a bar."""
    done = "t = {n:.4g} of {total:g}{unit}" if end else "t = 0"
    with progress_bar(end or None, done, unit=f" {unit}" if unit else "") as bar:
        yield lambda t: bar.update(t - bar.n)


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
