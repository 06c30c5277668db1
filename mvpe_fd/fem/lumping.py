"""Rough diagonals of the mass and stiffness matrices, computed in NumPy, for the scaling."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from scipy import sparse

from .assembly import HaloSum, node_count
from .domain import Domain


class Lumping:
    """Turns a coefficient with a value in each of this rank's cells into one for each node."""

    def __init__(self, domain: Domain, space: WithGeometry) -> None:
        self._geometry, self._nodes = domain.own, domain.nodes(space)
        self._local, self._count = domain.local_nodes(space), node_count(space)
        family = "CG" if self._nodes.is_continuous else "DG"
        self._halo_sum = HaloSum(fd.FunctionSpace(domain.mesh, family, self._nodes.degree))
        self._masses = self._matrix(self._geometry.true_volumes[:, None] / len(self._nodes.places))
        self.volumes = self.mass(np.ones(len(self._local)))

    def mass(self, density: Any) -> np.ndarray:
        """Return the lumped mass matrix of ∫ density u v dx."""
        if np.ndim(density) == 0:
            return density * self.volumes
        return self._halo_sum.total_of(self._masses @ density)

    def stiffness(self, diffusion: Any) -> np.ndarray | float:
        """Return about the diagonal of ∫ diffusion ∇u·∇v dx."""
        if not self._nodes.is_continuous:
            return 0.0
        return self._halo_sum.total_of(
            self._stiffnesses @ np.broadcast_to(diffusion, len(self._local))
        )

    @cached_property
    def _stiffnesses(self) -> sparse.csr_array:
        geometry, places = self._geometry, self._nodes.places
        # A midpoint's function is about twice as steep as those of the edge's ends.
        steepness = places.T * (places > 0).sum(axis=1) ** 2
        return self._matrix(geometry.true_volumes[:, None] * geometry.hat_squares @ steepness)

    def _matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """Return the matrix from cells to nodes with these entries, given by cell and node."""
        cells, each = self._local.shape
        values = np.broadcast_to(entries, (cells, each)).ravel()
        columns = values, self._local.ravel(), each * np.arange(cells + 1)
        return sparse.csc_array(columns, shape=(self._count, cells)).tocsr()
