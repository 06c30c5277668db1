"""Hands a mesh to PETSc, which deals its cells out to the ranks."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc
from firedrake.mesh import plex_from_cell_list

from ..mesh.geometry import Geometry
from ..parallel import Comm

CELL_LABEL, FACET_LABEL = "Cell Sets", "Face Sets"
_FEWEST_COARSE_CELLS = 50  # on each rank; fewer could not be shared evenly


def distributed_mesh(geometry: Geometry, comm: Comm) -> Any:
    """Return a Firedrake mesh with the cells and the groups of `geometry`.

    PETSc builds a mesh on the first rank and then distributes it. Where there is a `coarser` mesh,
    only that goes this way, and each rank refines its own part. One level is all that PETSc can
    do: in the next, it would cut the tetrahedra along other diagonals than `geometry` has.
    """
    coarser = geometry.coarser
    if comm.size == 1 or not coarser or len(coarser.cells) < _FEWEST_COARSE_CELLS * comm.size:
        return fd.Mesh(_serial_plex(geometry, comm), comm=comm, name="tissue")
    plex = _serial_plex(coarser, comm)
    plex.distribute()
    plex.setRefinementUniform(True)
    return fd.Mesh(
        plex.refine(), comm=comm, name="tissue", distribution_parameters={"partition": False}
    )


def _serial_plex(geometry: Geometry, comm: Comm) -> PETSc.DMPlex:
    """Return the whole mesh on the first rank, with its groups as labels."""
    plex = plex_from_cell_list(geometry.dimension, geometry.cells, geometry.points, comm)
    plex.createLabel(CELL_LABEL)
    plex.createLabel(FACET_LABEL)
    if comm.rank == 0:
        first_vertex = plex.getDepthStratum(0)[0]
        for group in geometry.cell_groups:
            cells = PETSc.IS().createGeneral(group.members.astype(PETSc.IntType), fd.COMM_SELF)
            plex.getLabel(CELL_LABEL).setStratumIS(group.number, cells)
        for group in geometry.facet_groups:
            for vertices in (geometry.facets[group.members] + first_vertex).tolist():
                facet = plex.getFullJoin(vertices)[0] if len(vertices) > 1 else vertices[0]
                plex.setLabelValue(FACET_LABEL, facet, group.number)
    return plex


def tagged(mesh: fd.MeshGeometry, label: str) -> dict[int, np.ndarray]:
    """Return, for each tag of this rank's cells or facets, PETSc's numbers of those."""
    plex = mesh.topology_dm
    numbers = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return {
        n: plex.getStratumIS(label, n).indices for n in numbers if plex.getStratumSize(label, n)
    }
