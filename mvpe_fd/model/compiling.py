"""Compiles kernels, on two cores where there is one to spare."""

import contextlib
import gc
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any
from unittest import mock

import firedrake as fd
import loopy
from pyop2 import compilation
from pyop2.configuration import configuration
from pyop2.global_kernel import compile_global_kernel

_NOT_CACHED = 0.3  # seconds, more than loading a kernel takes

# PyOP2 would start the compiler twice for each kernel, even a cached one, to ask its version.
_compiler = cache(partial(compilation.sniff_compiler, comm=fd.COMM_SELF))


def compiled(loops: Sequence[Any]) -> list[Callable[..., Any]]:
    """The C function of each PyOP2 loop."""
    functions, has_help = [], False
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            mock.patch.object(compilation, "sniff_compiler", lambda exe, _comm: _compiler(exe))
        )
        for index, loop in enumerate(loops):
            start = time.monotonic()
            functions.append(compile_global_kernel(loop.global_kernel, loop.comm))
            is_slow, rest = time.monotonic() - start > _NOT_CACHED, loops[index + 2 :]
            if is_slow and rest and not has_help and _has_a_spare_core():
                stack.enter_context(_helper(rest[::-1]))
                has_help = True
    return functions


def _has_a_spare_core() -> bool:
    may_fork = sys.platform == "linux" and not configuration["no_fork_available"]
    is_alone = may_fork and fd.COMM_WORLD.size == 1
    return is_alone and os.getloadavg()[0] < len(os.sched_getaffinity(0)) - 0.5


@contextlib.contextmanager
def _helper(loops: Sequence[Any]) -> Iterator[None]:
    """A copy of this process fills the cache on disk. Nothing waits for it or depends on it."""
    parent = os.getpid()
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()
    except OSError:  # as when memory is short
        yield
        return
    if child == 0:
        try:
            os.setpgid(0, 0)
            gc.disable()
            loopy.set_caching_enabled(False)  # its database belongs to the parent
            os.closerange(3, os.sysconf("SC_OPEN_MAX"))  # as do the locks
            for stream in range(3):
                os.dup2(os.open(os.devnull, os.O_RDWR), stream)
            for loop in loops:
                if os.getppid() == parent:
                    compile_global_kernel(loop.global_kernel, loop.comm)
        finally:
            os._exit(0)
    try:
        os.setpgid(child, child)
        yield
    finally:
        os.killpg(child, signal.SIGKILL)
        os.waitpid(child, 0)
