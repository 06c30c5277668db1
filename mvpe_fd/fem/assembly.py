"""Fast assembly of forms that are assembled many times, and Functions as flat arrays.

`Vector`, `Matrix` and `Scalar` give what `firedrake.assemble` gives, and a test compares them. They
call the compiled kernels directly, as Firedrake's checks cost more than a small mesh does.
This is the only module that uses what Firedrake and PyOP2 do not promise to keep.
"""

import contextlib
import os
import shlex
import subprocess
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import firedrake as fd
import loopy
import numpy as np
import petsctools
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.functionspaceimpl import WithGeometry
from firedrake.tsfc_interface import compile_form
from pyop2 import compilation, op2
from pyop2.caching import as_hexdigest
from pyop2.configuration import configuration
from pyop2.global_kernel import compile_global_kernel
from ufl import Form
from ufl.classes import Zero

from ..compiling import compiling
from ..parallel import total

Values = dict[Any, np.ndarray]  # for some Functions, a flat array of this rank's values of each


def get_values(function: fd.Function) -> np.ndarray:
    """Return a copy of the values that this rank owns, field after field, as PETSc orders them."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat.split])


def set_values(function: fd.Function, values: np.ndarray) -> Any:
    """Fill a Function from an array that is ordered like that of `get_values`, and return it."""
    start = 0
    for part in function.dat.split:
        data = part.data
        data.reshape(-1)[:] = values[start : start + data.size]
        start += data.size
    return function


def copy_of(function: Any) -> Any:
    if isinstance(function, fd.Constant):
        return fd.Constant(get_values(function).reshape(function.ufl_shape))
    return set_values(fd.Function(function.function_space()), get_values(function))


@contextmanager
def temporarily(values: Mapping[Any, np.ndarray]) -> Iterator[None]:
    """Give Functions other values within a `with` block, and then restore their own."""
    before = {function: get_values(function) for function in values}
    try:
        for function, other in values.items():
            set_values(function, other)
        yield
    finally:
        for function, own in before.items():
            set_values(function, own)


def with_halos(function: fd.Function) -> np.ndarray:
    """Return the values at all nodes that this rank owns or sees."""
    return function.dat.data_ro_with_halos


def set_with_halos(function: fd.Function, nodes: np.ndarray, values: np.ndarray) -> None:
    function.dat.data_with_halos[nodes] = values


def nodes_of_cells(space: WithGeometry) -> np.ndarray:
    """Return the nodes of each cell that this rank owns or sees."""
    return space.cell_node_map().values_with_halo


def plex_points(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return PETSc's numbers of those cells, and of the facets of each in FIAT's order."""
    closure, facets = mesh.cell_closure, mesh.topological_dimension + 1
    return closure[:, -1], closure[:, -1 - facets : -1]


def node_count(space: WithGeometry) -> int:
    return space.node_count


def owned_nodes(space: WithGeometry) -> int:
    return space.node_set.size


def owned_size(space: WithGeometry) -> int:
    return owned_nodes(space) * space.block_size


def global_nodes(space: WithGeometry) -> np.ndarray:
    """Return the global number of each node that this rank owns or sees."""
    return space.dof_dset.scalar_lgmap.indices


def node_places(space: WithGeometry) -> np.ndarray:
    """Return the barycentric coordinates of a cell's nodes, in the order of its node map."""
    element = getattr(space.finat_element, "base_element", space.finat_element).fiat_equivalent
    points = np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])
    return np.column_stack([1 - points.sum(axis=1), points])


def is_empty(form: Any) -> bool:
    return not isinstance(form, Form) or all(
        isinstance(i.integrand(), Zero) for i in form.integrals()
    )


def rows_of(form: Form, parts: Sequence[int]) -> Form:
    """Return a form for some parts of its test function's mixed space."""
    return ExtractSubBlock().split(form, (tuple(parts),))


def has_interior_facets(form: Form) -> bool:
    return bool(form.integrals_by_type("interior_facet"))


class _Kernels:
    """The compiled kernels of some forms, which add into `tensor`, or else each into its own."""

    def __init__(self, forms: Iterable[Form], tensor: Any = None) -> None:
        self._forms, self._tensor = [form for form in forms if not is_empty(form)], tensor

    @cached_property
    @compiling()
    def loops(self) -> list[Any]:
        loops = []
        for form in self._forms:
            assembler = get_assembler(form, is_base_form_preprocessed=True)
            # One kernel for all fields, in place of Firedrake's one for each block: the fields
            # then share F, J and the stress, and the form compiles in half the time.
            # On an interior facet, such a kernel would order the two cells' fields otherwise than
            # PyOP2 does.
            if not has_interior_facets(form):
                whole = compile_form(form, "form", split=False)
                assembler.local_kernels = [(k, i) for k in whole for i in k.kinfo.subdomain_id]
            loops += assembler.parloops(
                assembler.allocate() if self._tensor is None else self._tensor
            )
        return loops

    def run(self) -> None:
        calls = self._calls
        for values in self._with_halos:
            values.global_to_local_begin(op2.READ)
            values.global_to_local_end(op2.READ)
        for call in calls:
            call()

    @cached_property
    def _calls(self) -> list[Callable[[], Any]]:
        return [partial(_compile(loop), 0, loop.iterset.size, *loop.arglist) for loop in self.loops]

    @cached_property
    def _with_halos(self) -> list[Any]:
        """The inputs whose halos must be brought up to date first."""
        inputs = (a.data for p in self.loops if p.comm.size > 1 for a in p.arguments[1:])
        return [d for d in dict.fromkeys(inputs) if isinstance(d, op2.Dat | op2.MixedDat)]


class HaloSum:
    """Adds up what several ranks give to the nodes that they share.

    `local` has an array for each field, with this rank's halo, to fill before calling `total`. A
    discontinuous field shares no nodes, unless it gets values from `across_facets`.
    """

    def __init__(self, space: WithGeometry, across_facets: bool = False) -> None:
        self.cofunction = fd.Cofunction(space.dual())
        parts = self.cofunction.dat.split
        self.local = [part.data_with_halos.reshape(-1) for part in parts]
        self._own = [v[: part.data_ro.size] for v, part in zip(self.local, parts, strict=True)]
        self._with_halos = [
            part
            for part, own in zip(parts, space, strict=True)
            if space.comm.size > 1
            and (across_facets or own.ufl_element().family() != "Discontinuous Lagrange")
        ]

    def total(self) -> np.ndarray:
        for part in self._with_halos:
            part.local_to_global_begin(op2.INC)
            part.local_to_global_end(op2.INC)
        return np.concatenate(self._own)

    def total_of(self, values: np.ndarray) -> np.ndarray:
        self.local[0][:] = values
        return self.total()


class Vector:
    """Assembles the sum of some 1-forms. Each is compiled apart, so problems can share it."""

    def __init__(self, space: WithGeometry, *forms: Form) -> None:
        self._halo_sum = HaloSum(
            space, any(has_interior_facets(f) for f in forms if not is_empty(f))
        )
        self._kernels = _Kernels(forms, self._halo_sum.cofunction)

    def __call__(self) -> np.ndarray:
        for values in self._halo_sum.local:
            values.fill(0)
        self._kernels.run()
        return self._halo_sum.total()


class Matrix:
    """Assembles the sum of some 2-forms, into a matrix with room for all couplings in a cell."""

    def __init__(self, *forms: Form, mat_type: str = "aij") -> None:
        matrix = get_assembler(
            forms[0],
            is_base_form_preprocessed=True,
            mat_type=mat_type,
            allocation_integral_types=("cell",),
        ).allocate()
        self._kernels, self.petsc = _Kernels(forms, matrix), matrix.petscmat

    def leave_out(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Take the masked rows and columns of this rank out of the matrix, but for its diagonal.

        Stored zeros would cost a solver as much as any other entries.
        """
        matrix, comm = self.petsc, self.petsc.comm.tompi4py()
        columns = np.concatenate(comm.allgather(columns))
        if not comm.allreduce(rows.any() or columns.any()):
            return
        starts, others, _ = matrix.getValuesCSR()
        own = np.repeat(np.arange(len(rows), dtype=others.dtype), np.diff(starts))
        is_diagonal = (matrix.size[0] == matrix.size[1]) & (own + matrix.owner_range[0] == others)
        is_kept = is_diagonal | ~(rows[own] | columns[others])
        counts = np.append(0, np.bincount(own[is_kept], minlength=len(rows)))
        ones = np.ones(counts.sum())  # as it is set to ignore zeros
        matrix.setPreallocationCSR((counts.cumsum(dtype=others.dtype), others[is_kept], ones))
        matrix.setOption(fd.PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, False)

    def __call__(self) -> Any:
        self.petsc.zeroEntries()
        self._kernels.run()
        self.petsc.assemble()
        return self.petsc


class Scalar:
    """Assembles the sum of some 0-forms."""

    def __init__(self, *forms: Form) -> None:
        self._kernels = _Kernels(forms)

    def __call__(self) -> float:
        for value in self._sums:
            value.fill(0)
        self._kernels.run()
        own = float(sum(value[0] for value in self._sums))
        return total(self._kernels.loops[0].comm, own) if self._sums else 0.0

    @cached_property
    def _sums(self) -> list[np.ndarray]:
        return [loop.arguments[0].data.data for loop in self._kernels.loops]


@compiling()
def _compile(loop: Any) -> Callable[..., Any]:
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
    if compilation._compiler is None:  # the user has not chosen one
        compilation.set_default_compiler(petsctools.get_petscvariables()["CC"])


@cache
def _gcc() -> Any:
    """Return PyOP2's description of its compiler, if that is GCC. Any rank may ask alone."""
    name = petsctools.get_petscvariables()["CC"]
    compiler = (compilation._compiler or compilation.sniff_compiler(name, fd.COMM_SELF))()
    return compiler if isinstance(compiler, compilation.LinuxGnuCompiler) else None


def _avoid_wrong_code() -> None:
    """Keep GCC 15 from vectorising loops, in all kernels that this process compiles.

    It can turn a sum over the nodes of a cell into code that reads uninitialised memory. Which
    kernels it spoils depends on the processor. Later versions are not known to be safe, and
    PyOP2's own remedy, -O2, is not enough.
    """
    if (gcc := _gcc()) and gcc._version and gcc._version.major >= 15:
        fd.parameters["pyop2_options"]["cflags"] += " -fno-tree-loop-vectorize"


@cache
def _precompiled_header_flags() -> str:
    """Precompile petsc.h, which takes longer to compile than most kernels that include it.

    GCC falls back on the plain header if the precompiled one is missing or does not fit.
    """
    if not (compiler := _gcc()):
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


_avoid_wrong_code()
