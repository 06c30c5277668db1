"""Runs a command and measures it."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple


class Cost(NamedTuple):
    """`megabytes` is the peak resident memory of the largest process."""

    seconds: float
    megabytes: float
    output: str


def measure(
    *arguments: object, ranks: int = 1, limit: float | None = None, **environment: str
) -> Cost:
    """Run Python. A run that passes `limit` seconds is stopped, and has no output."""
    command = [sys.executable, *map(str, arguments)]
    command = ["mpiexec", "-n", str(ranks), *command] if ranks > 1 else command
    command = ["timeout", str(limit), *command] if limit else command
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=output, stderr=errors, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode not in (0, 124):
            raise RuntimeError(f"{' '.join(command)} failed:\n{errors.read()}")
        return Cost(seconds, usage.ru_maxrss / 1024, output.read())
