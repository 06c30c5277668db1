"""Forms that are prepared once and assembled many times, and Functions as flat arrays.

Every use of a member that Firedrake does not promise to keep is in this module.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from ufl import Form
from ufl.classes import Zero


def flat(function: Any) -> np.ndarray:
    """A copy of the values that this rank owns, field after field, as PETSc orders them."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat.split])


def put(function: Any, values: np.ndarray) -> Any:
    start = 0
    for part in function.dat.split:
        data = part.data
        data.reshape(-1)[:] = values[start : start + data.size]
        start += data.size
    return function


@contextmanager
def holding(values: Mapping[Any, np.ndarray]) -> Iterator[None]:
    """Lend other values to working Functions, which may be the user's own."""
    before = {function: flat(function) for function in values}
    try:
        for function, lent in values.items():
            put(function, lent)
        yield
    finally:
        for function, own in before.items():
            put(function, own)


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


class Vector:
    """The sum of some 1-forms. They compile apart, so problems share whichever they can."""

    def __init__(self, space: Any, *forms: Form) -> None:
        self.result = fd.Cofunction(space.dual())
        self._assemblers = [
            get_assembler(form, needs_zeroing=False, is_base_form_preprocessed=True)
            for form in forms
            if not is_empty(form)
        ]

    def __call__(self) -> np.ndarray:
        self.result.dat.zero()
        for assembler in self._assemblers:
            assembler.assemble(tensor=self.result)
        return flat(self.result)


class Matrix:
    """The sum of some 2-forms. The first must couple all that the others do, unless `is_full`."""

    def __init__(self, *forms: Form, mat_type: str = "aij", is_full: bool = False) -> None:
        first, *others = (form for form in forms if not is_empty(form))
        options = {"mat_type": mat_type, "is_base_form_preprocessed": True}
        self._assemblers = [
            get_assembler(
                first, allocation_integral_types=("cell",) if is_full else None, **options
            )
        ]
        self._assemblers += [get_assembler(f, needs_zeroing=False, **options) for f in others]
        self._matrix = self._assemblers[0].allocate()
        self.petsc = self._matrix.petscmat

    def __call__(self) -> Any:
        for assembler in self._assemblers:
            assembler.assemble(tensor=self._matrix)
        return self.petsc


class Scalar:
    """The sum of some 0-forms."""

    def __init__(self, *forms: Form) -> None:
        self._assemblers = [
            get_assembler(form, is_base_form_preprocessed=True)
            for form in forms
            if not is_empty(form)
        ]

    def __call__(self) -> float:
        return float(sum(assembler.assemble() for assembler in self._assemblers))
