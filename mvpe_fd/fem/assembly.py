"""Forms that are prepared once and assembled many times, and Functions as flat arrays.

Every use of a member that Firedrake does not promise to keep is here or in `compiling`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.tsfc_interface import compile_form
from pyop2 import op2
from ufl import Form
from ufl.classes import Zero

from ..parallel import total
from .compiling import compile_loop


def get_values(function: Any) -> np.ndarray:
    """A copy of the values that this rank owns, field after field, as PETSc orders them."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat.split])


def set_values(function: Any, values: np.ndarray) -> Any:
    start = 0
    for part in function.dat.split:
        data = part.data
        data.reshape(-1)[:] = values[start : start + data.size]
        start += data.size
    return function


@contextmanager
def temporarily(values: Mapping[Any, np.ndarray]) -> Iterator[None]:
    """Lend other values to working Functions, which may be the user's own."""
    before = {function: get_values(function) for function in values}
    try:
        for function, lent in values.items():
            set_values(function, lent)
        yield
    finally:
        for function, own in before.items():
            set_values(function, own)


def owned_nodes(space: Any) -> int:
    return space.node_set.size


def owned_size(space: Any) -> int:
    return owned_nodes(space) * space.block_size


def global_nodes(space: Any) -> np.ndarray:
    """The number over all ranks of each node that this rank owns or sees."""
    return space.dof_dset.scalar_lgmap.indices


def node_places(space: Any) -> np.ndarray:
    """The barycentric coordinates of a cell's nodes, in the order of its map."""
    element = getattr(space.finat_element, "base_element", space.finat_element).fiat_equivalent
    points = np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])
    return np.column_stack([1 - points.sum(axis=1), points])


def is_empty(form: Any) -> bool:
    return not isinstance(form, Form) or all(
        isinstance(i.integrand(), Zero) for i in form.integrals()
    )


class _Kernels:
    """Those of some forms, bound to their arguments for good.

    PyOP2 would gather and check these at every call, which costs more than a small mesh does.
    Without a `tensor`, each form gets one of its own.
    """

    def __init__(self, forms: Iterable[Form], tensor: Any = None) -> None:
        self._forms, self._tensor = [form for form in forms if not is_empty(form)], tensor

    @cached_property
    def loops(self) -> list[Any]:
        loops = []
        for form in self._forms:
            assembler = get_assembler(form, is_base_form_preprocessed=True)
            # One kernel for all fields, in place of Firedrake's one for each block: the fields
            # then share F, J and the stress, and the form compiles in half the time.
            whole = compile_form(form, "form", split=False)
            assembler.local_kernels = [(k, i) for k in whole for i in k.kinfo.subdomain_id]
            loops += assembler.parloops(
                assembler.allocate() if self._tensor is None else self._tensor
            )
        return loops

    def run(self) -> None:
        calls = self._calls
        for values in self._shared:
            values.global_to_local_begin(op2.READ)
            values.global_to_local_end(op2.READ)
        for call in calls:
            call()

    @cached_property
    def _calls(self) -> list[Callable[[], Any]]:
        return [
            partial(compile_loop(loop), 0, loop.iterset.size, *loop.arglist) for loop in self.loops
        ]

    @cached_property
    def _shared(self) -> list[Any]:
        inputs = (a.data for p in self.loops if p.comm.size > 1 for a in p.arguments[1:])
        return [d for d in dict.fromkeys(inputs) if isinstance(d, op2.Dat | op2.MixedDat)]


class HaloSum:
    """Adds up what the ranks' cells give to each node. `local` has an array for each field."""

    def __init__(self, space: Any) -> None:
        self.cofunction = fd.Cofunction(space.dual())
        parts = self.cofunction.dat.split
        self.local = [part.data_with_halos.reshape(-1) for part in parts]
        self._own = [v[: part.data_ro.size] for v, part in zip(self.local, parts, strict=True)]
        self._shared = [
            part
            for part, own in zip(parts, space, strict=True)
            if space.comm.size > 1 and own.ufl_element().family() != "Discontinuous Lagrange"
        ]

    def total(self) -> np.ndarray:
        for part in self._shared:
            part.local_to_global_begin(op2.INC)
            part.local_to_global_end(op2.INC)
        return np.concatenate(self._own)

    def total_of(self, values: np.ndarray) -> np.ndarray:
        self.local[0][:] = values
        return self.total()


class Vector:
    """The sum of some 1-forms. They compile apart, so problems share whichever they can."""

    def __init__(self, space: Any, *forms: Form) -> None:
        self._halo_sum = HaloSum(space)
        self._kernels = _Kernels(forms, self._halo_sum.cofunction)

    def __call__(self) -> np.ndarray:
        for values in self._halo_sum.local:
            values.fill(0)
        self._kernels.run()
        return self._halo_sum.total()


class Matrix:
    """The sum of some 2-forms. It has room for all couplings within a cell."""

    def __init__(self, *forms: Form, mat_type: str = "aij") -> None:
        matrix = get_assembler(
            forms[0],
            is_base_form_preprocessed=True,
            mat_type=mat_type,
            allocation_integral_types=("cell",),
        ).allocate()
        self._kernels, self.petsc = _Kernels(forms, matrix), matrix.petscmat

    def __call__(self) -> Any:
        self.petsc.zeroEntries()
        self._kernels.run()
        self.petsc.assemble()
        return self.petsc


class Scalar:
    """The sum of some 0-forms."""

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
