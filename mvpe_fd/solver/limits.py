"""Stops a run whose state has left the range in which the model means anything."""

import numpy as np

from ..case.quantities import components, is_zero
from ..case.sections import Box
from ..case.solid_laws import has_solid_fraction
from ..errors import SimulationError, StrainTooLarge, point_text
from ..fem.cell_values import CellValues
from ..mesh.self_intersection import facet_inside_the_body
from ..model.deformation import Deformation
from ..model.model import Model
from ..model.workspace import TimeLevel
from ..parallel import anywhere, from_all, total

_CRUSHED = 1e-2  # of a cell's initial volume
_SHRUNKEN = 1e-4  # likewise where growth is stated, which may shrink the tissue on purpose
_STEEP = 0.7  # |∇u| at a cell's centre, which leaves room for its corners
_LARGE_STRAIN = 0.15  # there the linear law's stress is about a tenth off a neo-Hookean one
# The strain in a corner has no bound, so a few cells may exceed it: these shares of the volume,
# and of ∫ |ε|². The second finds a large strain in a small part, as under an indenter.
_FEW_BY_VOLUME, _FEW_BY_STRAIN = 0.01, 0.1


class Limits:
    """Checks each accepted state, and raises a `SimulationError` that names the place."""

    def __init__(self, model: Model, deformation: Deformation) -> None:
        self._model, self._deformation = model, deformation
        cells = model.meshed.cells_with_unstated_law()
        self._volumes = None  # of those cells, around each node of the strain
        if cells.any():
            self._volumes = model.spaces.lumping("strain").mass(1.0 * cells[model.domain.own_cells])
        has_pores = has_solid_fraction(model.problem)
        self._porosity = CellValues(model.domain, model.old.porosity) if has_pores else None

    def check(self, level: TimeLevel) -> None:
        if self._porosity:
            self._model.work.load(level)
            self._check_pores(level, self._porosity())
        self._check_volumes(level)
        if self._model.follows_buckling:
            self._check_surface(level)
        if self._volumes is not None:
            self._check_strains(level, self._volumes)

    def _check_pores(self, level: TimeLevel, porosity: np.ndarray) -> None:
        if anywhere(self._model.comm, porosity <= 0):
            _, place = self._worst(-porosity, self._model.domain.own.centres)
            raise SimulationError(
                f"Stopped at t = {level.t:g}: the pores have closed in the cell that started at "
                f'{place}. Reduce the load, or use material.law = "ehlers-eipper" with a positive '
                "lambda, which resists that."
            )

    def _check_volumes(self, level: TimeLevel) -> None:
        comm, ratios = self._model.comm, self._deformation.volume_ratios(level)
        if not anywhere(comm, ratios < _CRUSHED):
            return
        is_crushed = ratios < np.where(self._growing_cells(), _SHRUNKEN, _CRUSHED)
        if anywhere(comm, is_crushed):
            centres = self._model.domain.own.centres[is_crushed]
            ratio, place = self._worst(-ratios[is_crushed], centres)
            raise SimulationError(
                f"Stopped at t = {level.t:g}: the cell that started at {place} is crushed to "
                f"{-ratio:.2g} of its volume. Reduce the load, or the remodelling by which the "
                "tissue gives way to it."
            )

    def _check_surface(self, level: TimeLevel) -> None:
        geometry, slopes = self._model.geometry, self._deformation.gradient("u", level)
        # Two points of a convex body cannot meet while |∇u| < 1 on the line between them.
        is_steep = anywhere(self._model.comm, (slopes**2).sum(axis=(1, 2)) > _STEEP**2)
        if isinstance(self._model.problem.mesh, Box) and not is_steep:
            return
        u = self._model.spaces.plain_rows("u", level.state).on_all_ranks(self._model.comm)
        if (facet := facet_inside_the_body(geometry, geometry.points + u)) is not None:
            raise SimulationError(
                f"Stopped at t = {level.t:g}: the surface has passed through itself, where it "
                f"started at {point_text(geometry.facet_centres[facet])}. The tissue cannot touch "
                'itself. End the run earlier, or allow the overlap with method.buckling = "ignore".'
            )

    def _growing_cells(self) -> np.ndarray:
        """Return the mask of this rank's cells for which the problem states a growth."""
        meshed, problem = self._model.meshed, self._model.problem
        grows = np.zeros(len(meshed.geometry.cells), dtype=bool)
        layers = [(problem.regions[name].growth, cells) for name, cells in meshed.regions.items()]
        for growth, cells in [(problem.load.growth, np.ones_like(grows)), *layers]:
            if growth is not None:
                grows[cells] = not all(is_zero(entry) for _, entry in components("", growth))
        return grows[self._model.domain.own_cells] | bool(problem.laws.growth)

    def _check_strains(self, level: TimeLevel, volumes: np.ndarray) -> None:
        comm, spaces = self._model.comm, self._model.spaces
        if not anywhere(comm, abs(level.state[spaces.slices["strain"]]) > _LARGE_STRAIN / 3):
            return
        nodes, strains = spaces.rows("strain", level.state)
        norms = np.linalg.norm(strains, axis=(1, 2))
        principal, suspects = np.zeros(len(norms)), (norms > _LARGE_STRAIN) & (volumes > 0)
        principal[suspects] = abs(np.linalg.eigvalsh(strains[suspects])).max(axis=1)
        weights = np.array([volumes, volumes * norms**2])
        beyond, whole = total(
            comm, np.array([weights @ (principal > _LARGE_STRAIN), weights.sum(1)])
        )
        if (beyond > whole * [_FEW_BY_VOLUME, _FEW_BY_STRAIN]).any():
            strain, place = self._worst(principal, spaces.nodes("strain").points[nodes])
            raise StrainTooLarge(
                f"Stopped at t = {level.t:g}: the elastic strain has reached {strain:.0%} at "
                f"{place}, and the linear law is sound only up to {_LARGE_STRAIN:.0%}. State "
                'material.law = "neo-hookean" for large strains, or "linear" to keep that law.'
            )

    def _worst(self, values: np.ndarray, points: np.ndarray) -> tuple[float, str]:
        """Return the largest value on any rank, and its point."""
        own = (values.max(), point_text(points[values.argmax()])) if len(values) else (-np.inf, "")
        return max(from_all(self._model.comm, own))
