"""Compiles kernels, on two cores where there is one to spare."""

import atexit
import contextlib
import gc
import itertools
import os
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NoReturn
from unittest import mock
from weakref import WeakKeyDictionary

import firedrake as fd
import loopy
from pyop2 import compilation, global_kernel
from pyop2.configuration import configuration

_NOT_CACHED = 0.1  # seconds, more than loading a kernel takes

# PyOP2 would start the compiler twice for each kernel, even a cached one, to ask its version.
_c_compiler = cache(partial(compilation.sniff_compiler, comm=fd.COMM_SELF))


class Compiler:
    """A job is an object whose `loops` are PyOP2's, and are made when they are first asked for.

    Once a kernel turns out not to be cached, a copy of this process works through the expected
    jobs from the other end. It only fills the caches on disk, so nothing waits for it.
    """

    def __init__(self) -> None:
        self._expected: WeakKeyDictionary[Any, None] = WeakKeyDictionary()
        self._helper = 0
        atexit.register(self._dismiss)

    def expect(self, job: Any) -> None:
        self._expected[job] = None

    def functions(self, job: Any) -> list[Callable[..., Any]]:
        """The C function of each loop."""
        self._expected.pop(job, None)
        functions = []
        with _rare_collections():
            for index, loop in enumerate(job.loops):
                start = time.monotonic()
                functions.append(_compile(loop))
                if time.monotonic() - start > _NOT_CACHED:
                    self._get_help(job.loops[index + 2 :])
        return functions

    def _get_help(self, loops: Sequence[Any]) -> None:
        if not (loops or self._expected) or self._has_help() or not _may_fork():
            return
        parent, jobs = os.getpid(), list(self._expected)
        with contextlib.suppress(OSError):  # as when memory is short
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._helper = os.fork()
            if not self._helper:
                _help(parent, loops, jobs)
            os.setpgid(self._helper, self._helper)
            self._expected.clear()

    def _has_help(self) -> bool:
        with contextlib.suppress(ChildProcessError):
            if self._helper and not os.waitpid(self._helper, os.WNOHANG)[0]:
                return True
        self._helper = 0
        return False

    def _dismiss(self) -> None:
        if self._has_help():
            os.killpg(self._helper, signal.SIGKILL)
            os.waitpid(self._helper, 0)


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Python would spend a tenth of the time in looking for cycles among the expressions."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000 if thresholds[0] else 0)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _compile(loop: Any) -> Callable[..., Any]:
    with (
        mock.patch.object(compilation, "sniff_compiler", lambda exe, _comm: _c_compiler(exe)),
        mock.patch.object(global_kernel, "load", partial(_load_lean, global_kernel.load)),
        loopy.CacheMode(False),  # PyOP2 caches the same code again
    ):
        return global_kernel.compile_global_kernel(loop.global_kernel, loop.comm)


def _load_lean(load: Callable[..., Any], code: str, *arguments: Any, **options: Any) -> Any:
    """PETSc's header takes longer to compile than most kernels, and few need it."""
    if not re.search(r"\b(Petsc|PETSC|Mat)", code):
        code = code.replace("#include <petsc.h>", "#include <stdbool.h>\n#include <stdlib.h>")
    return load(code, *arguments, **options)


def _may_fork() -> bool:
    can_fork = sys.platform == "linux" and not configuration["no_fork_available"]
    return can_fork and fd.COMM_WORLD.size == 1 and len(os.sched_getaffinity(0)) > 1


def _help(parent: int, loops: Sequence[Any], jobs: Sequence[Any]) -> NoReturn:
    try:
        os.setpgid(0, 0)
        gc.freeze()  # the parent's garbage may own files
        os.closerange(3, os.sysconf("SC_OPEN_MAX"))  # and its locks must end with it
        for stream in range(3):
            os.dup2(os.open(os.devnull, os.O_RDWR), stream)
        os.nice(19)  # it is for a core that would be idle
        later = (loop for job in reversed(jobs) for loop in reversed(job.loops))
        for loop in itertools.chain(reversed(loops), later):
            if os.getppid() != parent:
                break
            _compile(loop)
    finally:
        os._exit(0)


compiler = Compiler()
