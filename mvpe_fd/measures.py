"""The numbers that describe a state: the columns of history.csv."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, inner

from . import laws
from .errors import InputError
from .inputs.columns import probe_columns
from .model.assembly import Scalar
from .model.fields import Fields
from .model.forms import AT_VERTICES
from .model.model import Model

if TYPE_CHECKING:
    from .simulation import State


def total_variation(f: Fields, smoothing: float = 0.0) -> Form:
    """∫ Σᵢ |∂p/∂Xᵢ| dX on the initial mesh.

    With `smoothing` = δ, a pressure gradient, |g| becomes √(g² + δ²) − δ. That is twice
    differentiable, as Taylor tests and optimisers need.
    """
    slopes = ufl.grad(f.pressure)
    if smoothing:
        delta = fd.Constant(smoothing)
        return sum(ufl.sqrt(g**2 + delta**2) - delta for g in slopes) * ufl.dx(degree=1)
    return sum(abs(g) for g in slopes) * ufl.dx(degree=1)


def grid_total_variation(state: "State") -> float:
    """The paper's sum Σ Δy |p(i+1,j) − p(i,j)| + Δx |p(i,j+1) − p(i,j)| on a uniform grid.

    It gives the boundary lines a full weight, where `total_variation` gives them half.
    """
    arrays = state.arrays()
    points = arrays["X"]
    extent = np.ptp(points, axis=0)
    indices = [np.unique(line.round(10), return_inverse=True)[1] for line in (points / extent).T]
    shape = np.max(indices, axis=1) + 1
    spacing = extent / (shape - 1)
    regular = np.allclose(np.transpose(indices), (points - points.min(axis=0)) / spacing)
    if shape.prod() != len(points) or not regular:
        raise InputError("mesh: the grid sum needs a uniform rectangular grid.")
    grid = np.empty(shape)
    grid[tuple(indices)] = arrays["p"]
    sums = [abs(np.diff(grid, axis=axis)).sum() / h for axis, h in enumerate(spacing)]
    return float(spacing.prod() * sum(sums))


class Measures:
    """Measures the state that is loaded in the model's `known` and `displacement`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        f, dx, m = model.fields, model.rule.dx, model.fields.material
        J, energy = f.volume_ratio, inner(laws.elastic_stress(f), f.strain) / 2
        self._integrals: dict[str, Callable[[], Form]] = {
            "tv": partial(total_variation, f),
            "volume": lambda: J * dx(0),
            **{f"volume.{name}": partial(self._volume, name) for name in model.layout.regions},
            "strain_energy": lambda: J * energy * dx(2 * model.rule.strain_degree, m.mu, m.lambda_),
        }
        self._assemblers: dict[str, Scalar] = {}
        self._probes = probe_columns(model.problem, f.dimension)

    def __call__(self) -> dict[str, float]:
        model = self._model
        if not self._assemblers:
            self._assemblers = {name: Scalar(form()) for name, form in self._integrals.items()}
        row = {name: assembler() for name, assembler in self._assemblers.items()}
        p = model.known.dat[2].data_ro
        bounds = model.comm.allgather((p.min(initial=np.inf), p.max(initial=-np.inf)))
        row["p_min"], row["p_max"] = float(np.min(bounds, 0)[0]), float(np.max(bounds, 0)[1])
        u = model.displacement.dat.data_ro.reshape(len(p), model.geometry.dimension)
        shares = np.zeros(len(self._probes))
        for index, (probe, axis) in enumerate(self._probes.values()):
            nodes, weights = self._stencil(probe)
            shares[index] = weights @ (p[nodes] if axis is None else u[nodes, axis])
        return row | dict(zip(self._probes, model.comm.allreduce(shares).tolist(), strict=True))

    def form(self, column: str) -> Form:
        """A differentiable column as a UFL functional."""
        if column in self._integrals:
            return self._integrals[column]()
        model, (probe, axis) = self._model, self._probes[column]
        geometry, f = model.geometry, model.fields
        # A discrete delta: under the vertex rule it picks the interpolated value.
        vertices, weights = model.layout.probes[probe]
        delta = np.zeros(len(geometry.points))
        for vertex, weight in zip(vertices, weights, strict=True):
            around = geometry.volumes[(geometry.cells == vertex).any(axis=1)].sum()
            delta[vertex] = weight * len(vertices) / around
        function = fd.Function(model.domain.vertex_space)
        model.domain.scatter(delta, function)
        field = f.pressure if axis is None else f.displacement[axis]
        return function * field * ufl.dx(**AT_VERTICES)

    def _volume(self, region: str) -> Form:
        f = self._model.fields
        return f.region(region) * f.volume_ratio * self._model.rule.dx(0)

    def _stencil(self, probe: str) -> tuple[np.ndarray, np.ndarray]:
        """This rank's share of a probe's vertices, and their weights."""
        vertices, weights = self._model.layout.probes[probe]
        owned = self._model.domain.ids(self._model.displacement)
        corners, nodes = np.nonzero(vertices[:, None] == owned)
        return nodes, weights[corners]
