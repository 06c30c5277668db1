"""Estimates how much fluid the stabilisation lets out through the drained sides.

Where the drained layer is thinner than a cell, half a cell drains in its place. That makes the
tissue too soft, and its loss of volume too large.
"""

import numpy as np

from ..case.solid_laws import memory_names
from ..mesh.checks.oscillations import isotropic_beta, per_edge_square
from ..model.workspace import Step, TimeLevel
from ..parallel import total
from ..physics.solid_law import retarded, springs, with_values
from ..solver.stepper import Stepper

_EARLY = 0.2  # of the largest deformation: until then, an error is compared with that largest one


class StabilisationDrainage:
    """Follows the volume that the stabilisation has let out, beside the tissue's deformation."""

    def __init__(self, stepper: Stepper) -> None:
        self._model, self._deformation = stepper.model, stepper.deformation
        self._scaling = stepper.scaling
        geometry, own_cells = self._model.geometry, self._model.domain.own_cells
        place = np.full(len(geometry.cells), -1)
        place[own_cells] = np.arange(len(own_cells))
        owners = geometry.facet_owners[0]
        facets = self._model.meshed.drained_facets & (place[owners] >= 0)
        self._cells = place[owners[facets]]  # the cell behind each drained facet, on this rank

        areas = geometry.true_facet_areas[facets]
        self._areas = areas[:, None] * geometry.facet_normals[facets]
        self._has_own_velocity = self._model.stabilisation.has_inertia
        if self._model.problem.method.beta == "auto" and not self._has_own_velocity:
            # B is a multiple of Σ e⊗e.
            edges = geometry.part(owners[facets]).edges()
            self._areas = np.einsum("fei,fej,fj->fi", edges, edges, self._areas)
        self._memories = memory_names(self._model.problem)
        self._let_out = 0.0
        self._history: list[tuple[float, float, float]] = []

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        """Add a step's outflow."""
        if self._has_own_velocity:
            flux = self._model.spaces.plain_rows("b", after.state).values[self._cells]
        else:
            flux = self._flux(step, before, after)
        self._let_out += step.length * total(self._model.comm, (self._areas * flux).sum())
        self._history.append((after.t, abs(self._let_out), self._deformation.size(after)))

    def _flux(self, step: Step, before: TimeLevel, after: TimeLevel) -> np.ndarray:
        """Return −B (∇p − s) behind each facet, but for the part of B that is in `_areas`."""
        model, cells, dt = self._model, self._cells, step.length
        beta, own = model.problem.method.beta, model.domain.own
        solid = retarded(model.samples.material(step.t), step.retardation)
        solid = with_values(solid, stiffer_by=self._scaling.cells["stiffer_by"])
        if beta == "auto":
            size = per_edge_square(own, solid, dt)[cells]
            kept = sum(
                model.spaces.at_nodes(name, before.state)[cells]
                / (1 + dt * np.broadcast_to(rate, len(own.cells))[cells, None])
                for name, (_, rate) in zip(self._memories, springs(solid), strict=True)
            )
        else:
            size = isotropic_beta(beta, own, solid, dt)[cells]
            kept = self._deformation.gradient("p", before)[cells]
        excess = self._deformation.gradient("p", after)[cells] - kept
        return -size[:, None] * excess

    def worst(self) -> tuple[float, float]:
        """Return the largest ratio of what was let out to the deformation, and its time."""
        times, let_out, sizes = np.transpose(self._history)
        sizes = np.where(sizes < _EARLY * sizes.max(), sizes.max(), sizes)
        if sizes.max() <= 1e-12 * self._model.geometry.true_volumes.sum():  # it is at rest
            return 0.0, 0.0
        return float((let_out / sizes).max()), float(times[(let_out / sizes).argmax()])
