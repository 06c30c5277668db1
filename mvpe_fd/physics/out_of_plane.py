"""A 1D or 2D tissue as the 3D one that it stands for: confined, in plane strain, or a ring."""

import dataclasses

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..fem.cell_values import CellTable
from ..fem.domain import Domain
from ..parallel import WarnOnce, anywhere, largest
from .fields import Fields
from .solid_law import elastic_moduli


class _Embedded(Fields):
    def initial_grad(self, field: Expr) -> Expr:
        return padded(ufl.grad(field))


class Axisymmetric(Fields):
    """The fields of a body of revolution. Tensors and gradients are in (radius, axis, hoop)."""

    @property
    def dimension(self) -> int:
        return 3

    @property
    def weight(self) -> Expr:
        return 2 * np.pi * self.x[0]

    def initial_grad(self, field: Expr) -> Expr:
        gradient = padded(ufl.grad(field))
        if not field.ufl_shape:
            return gradient
        radius, limit_on_the_axis = self.x[0], field[0].dx(0)
        hoop = ufl.conditional(radius > 0, field[0] / radius, limit_on_the_axis)
        return ufl.as_matrix([[*gradient[0, :]], [*gradient[1, :]], [0, 0, hoop]])


def full_stress(fields: Fields) -> Expr | None:
    """Return σ as a 3 × 3 tensor, or None if the law does not give it out of the plane."""
    return fields.stress if fields.dimension == 3 else _stress_in_3d(fields)


class DerivedFields:
    """Computes the stress, the Darcy flux and J in this rank's cells, for the output.

    The stress is 3 × 3. Out of the plane it is NaN if the law does not give it there.
    """

    def __init__(self, domain: Domain, fields: Fields) -> None:
        self._comm, self._warn, self._dimension = (
            domain.comm,
            WarnOnce(domain.comm),
            fields.dimension,
        )
        shown = {name: getattr(fields, name) for name in ("stress", "darcy_flux", "volume_ratio")}
        if fields.dimension < 3 and (embedded := _stress_in_3d(fields)) is not None:
            shown["embedded"] = embedded
        if fields.pressure is not fields.state["p"]:  # the total stress needs it, beside a drain
            shown["p.cells"] = fields.pressure
        shown["modulus"] = ufl.as_ufl(elastic_moduli(fields.solid).confined)
        self._values = CellTable(domain, shown)

    def __call__(self) -> dict[str, np.ndarray]:
        values = self._values()
        # A law in F has some round-off even at rest.
        noise = 1e-11 * largest(self._comm, abs(values.pop("modulus")))
        if self._dimension < 3:
            embedded = values.pop("embedded", None)
            values["stress"] = self._full_stress(values["stress"], embedded, noise)
        return values

    def _full_stress(
        self, in_plane: np.ndarray, full: np.ndarray | None, noise: float
    ) -> np.ndarray:
        full = np.full((len(in_plane), 3, 3), np.nan) if full is None else full
        plane, size = slice(self._dimension), largest(self._comm, abs(full))
        # A law that divides by the dimension, say, is another law in 3D.
        if anywhere(self._comm, ~(abs(full[:, plane, plane] - in_plane) <= 2e-9 * size + noise)):
            full[:] = np.nan
            self._warn(
                "stress",
                "laws.stress does not give the same stress for 3 × 3 tensors, so the stress out of "
                "the plane is written as NaN.",
            )
        full[:, plane, plane] = in_plane
        return full


def _stress_in_3d(fields: Fields) -> Expr | None:
    """Apply the stress law to the fields padded to 3D. Return None if that fails."""
    members = {entry.name: getattr(fields, entry.name) for entry in dataclasses.fields(fields)}
    widened = {name: padded(members[name]) for name in ("x", "displacement", "velocity", "strain")}
    widened["internal"] = {name: padded(value) for name, value in fields.internal.items()}
    widened["state"] = {
        n: padded(v) if len(v.ufl_shape) == 2 else v for n, v in fields.state.items()
    }
    if fields.inelastic is not None:
        widened["inelastic"] = padded(fields.inelastic)
    try:
        return _Embedded(**members | widened).stress
    except Exception:  # the law was written for one dimension, and may fail in any way
        return None


def padded(tensor: Expr) -> Expr:
    """Fill a vector or matrix up to 3D with zeros."""
    if not tensor.ufl_shape:
        return tensor
    entries = np.zeros((3,) * len(tensor.ufl_shape), dtype=object)
    for index in np.ndindex(tensor.ufl_shape):
        entries[index] = tensor[index]
    return ufl.as_tensor(entries.tolist())
