"""Runs a command and measures it."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parents[2]
_TIMED_OUT = 124


class Cost(NamedTuple):
    """`megabytes` is the peak resident memory of the largest process."""

    seconds: float
    megabytes: float
    output: str


def measure(
    *arguments: object, ranks: int = 1, limit: float | None = None, **environment: str
) -> Cost:
    """Run Python. A run that passes `limit` seconds is stopped, and has no output."""
    python = [str(_ROOT / "run"), "python"] if "MVPE_BUILD" in environment else [sys.executable]
    command = [*python, *map(str, arguments)]
    command = ["mpiexec", "--oversubscribe", "-n", str(ranks), *command] if ranks > 1 else command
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
        if process.returncode not in (0, _TIMED_OUT):
            raise RuntimeError(f"{' '.join(command)} failed:\n{errors.read()}")
        return Cost(seconds, usage.ru_maxrss / 1024, output.read())


@contextmanager
def release(commit: str) -> Iterator[dict[str, str]]:
    """The environment in which a script imports an earlier mvpe_fd, from the git history."""
    archive = subprocess.check_output(["git", "archive", commit, "mvpe_fd"], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        yield {"PYTHONPATH": folder}


def source_build() -> dict[str, str]:
    """The environment in which a script runs on the Firedrake that ./run builds from source."""
    folders = [folder for folder in os.get_exec_path() if not folder.startswith(sys.prefix)]
    return {"MVPE_BUILD": "1", "PATH": os.pathsep.join(folders)}


@contextmanager
def empty_caches() -> Iterator[dict[str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
        yield {name: f"{folder}/{name}" for name in names}
