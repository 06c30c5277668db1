"""Stops runs by signals at random moments, resumes them, and compares with an unbroken run."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from figures import launch, row, table

from mvpe_fd.results.csv_tables import read_history

SIGNALS = (signal.SIGKILL, signal.SIGINT, signal.SIGTERM)
CASE = ["paper", "--set=mesh.cells=[6, 6]", "--set=method.strain=DG0", "--set=method.beta=auto"]


class Run:
    """`mvpe run --resume` into one folder, for as many starts as it takes."""

    def __init__(self, out: Path, end: float, environment: Mapping[str, str] = os.environ) -> None:
        self.out, self._environment = out, environment
        flags = [f"--set=time.end={end}", "--set=time.step=0.01", "--no-plots", "--resume"]
        self._command = [sys.executable, "-m", "mvpe_fd", "run", *CASE, *flags, f"--out={out}"]

    def start(
        self, ranks: int = 1, stop: signal.Signals | None = None, delay: float = 0, rows: int = 0
    ) -> tuple[int, str]:
        """The status and the messages. It is stopped `delay` seconds after it has `rows` rows."""
        command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + self._command
        with subprocess.Popen(
            command, env=self._environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE,
            text=True, start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as in a terminal
        ) as process:  # fmt: skip
            while stop and process.poll() is None and self.rows() < rows:
                time.sleep(0.01)
            if stop:
                time.sleep(delay)
                _signal_session(process.pid, stop)
            messages = process.communicate(timeout=600)[1]
        return process.returncode, messages

    def rows(self) -> int:
        with contextlib.suppress(FileNotFoundError):
            return (self.out / "history.csv").read_text().count("\n") - 1
        return 0

    def equals(self, other: "Run") -> bool:
        """To the solver's tolerance, with one frame for each row."""
        one, two = (read_history(run.out / "history.csv") for run in (self, other))
        ends = [np.load(run.out / "final.npz") for run in (self, other)]
        pairs = [(one[name], two[name]) for name in two if name != "newton"]
        pairs += [(ends[0][name], ends[1][name]) for name in ends[1]]
        return (
            one["t"] == two["t"]
            and all(abs(np.subtract(a, b)).max() <= 1e-9 * np.abs(b).max() for a, b in pairs)
            and (self.out / "fields.pvd").read_text() == (other.out / "fields.pvd").read_text()
            and len(list((self.out / "fields").iterdir())) == len(two["t"])
        )


def _signal_session(leader: int, number: signal.Signals) -> None:
    """Ctrl-C reaches the leader's group. A scheduler signals every process of the job."""
    members = [int(p.name) for p in Path("/proc").glob("[0-9]*")]
    for member in members:
        with contextlib.suppress(ProcessLookupError):
            if (os.getpgid if number == signal.SIGINT else os.getsid)(member) == leader:
                os.kill(member, number)


def main(
    out: Path, stops: int = 100, end: float = 6, environment: Mapping[str, str] = os.environ
) -> Counter:
    rng, counts = np.random.default_rng(0), Counter()
    whole = Run(out / "unbroken", end, environment)
    start = time.perf_counter()
    whole.start()
    duration, number = time.perf_counter() - start, 0
    while counts["stops"] < stops:
        run, number, status = Run(out / str(number), end, environment), number + 1, -1
        while status != 0:
            stop = SIGNALS[rng.integers(3)] if counts["stops"] < stops else None
            ranks = int(rng.integers(1, 3))
            status, messages = run.start(ranks, stop, rng.uniform(0.2, 0.7 * duration))
            counts["tracebacks"] += "Traceback" in messages
            if "mvpe: error" in messages:
                raise RuntimeError(messages)
            if stop and status != 0:
                counts.update(["stops", f"{stop.name} on {ranks} rank(s)"])
        counts["runs"] += 1
        counts["runs equal to the unbroken one"] += run.equals(whole)
    table("", "count")
    for name, count in sorted(counts.items()):
        row(name, count)
    return counts


if __name__ == "__main__":
    launch(main, __doc__)
