"""Compiles PyOP2's kernels to C functions, with settings that shorten a first run."""

import contextlib
import os
import shlex
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import firedrake as fd
import loopy
import petsctools
from pyop2 import compilation
from pyop2.caching import as_hexdigest
from pyop2.configuration import configuration
from pyop2.global_kernel import compile_global_kernel


def compile_loop(loop: Any) -> Callable[..., Any]:
    """Return the C function of a parallel loop, from the cache on disk if it is there."""
    if loop.comm.size == fd.COMM_WORLD.size:
        _choose_compiler()
    users_flags = configuration["cflags"]
    configuration["cflags"] = f"{users_flags} {_precompiled_header_flags()}"
    try:
        with loopy.CacheMode(False):  # PyOP2 caches the same code again
            return compile_global_kernel(loop.global_kernel, loop.comm)
    finally:
        configuration["cflags"] = users_flags


@cache
def _choose_compiler() -> None:
    """Name the compiler once, or PyOP2 would start it twice for each kernel to ask its version.

    All ranks must call this together.
    """
    if vars(compilation)["_compiler"] is None:  # the user has not chosen one
        compilation.set_default_compiler(petsctools.get_petscvariables()["CC"])


@cache
def _precompiled_header_flags() -> str:
    """Precompile petsc.h, which takes longer to compile than most kernels that include it.

    GCC falls back on the plain header if the precompiled one is missing or does not fit.
    """
    compiler = compilation.sniff_compiler(petsctools.get_petscvariables()["CC"], fd.COMM_SELF)()
    if not isinstance(compiler, compilation.LinuxGnuCompiler):
        return ""
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    command = [compiler.cc, *compiler.cflags, *includes]
    version = as_hexdigest(*command, str(compiler), fd.PETSc.Sys.getVersion())
    folder = Path(configuration["cache_dir"]) / f"header-{version}"
    if fd.COMM_WORLD.rank == 0 and not (folder / "petsc.h.gch").exists():
        # Under a name of its own at first, as another process may be doing the same.
        source, output = folder / f"{os.getpid()}.h", folder / f"{os.getpid()}.gch"
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            folder.mkdir(parents=True, exist_ok=True)
            source.write_text("#include <petsc.h>\n")
            subprocess.run([*command, "-c", source, "-o", output], check=True)
            output.replace(folder / "petsc.h.gch")
    return shlex.join(["-iquote", str(folder), "-include", "petsc.h"])
