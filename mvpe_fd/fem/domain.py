"""The distributed Firedrake mesh, tied to the whole mesh's arrays that every rank holds."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..case.problem import Problem
from ..case.sections import Box, MeshFile
from ..case.settings import check_mesh
from ..errors import InputError, point_text
from ..mesh.geometry import Geometry, Group, search_tree
from ..mesh.joints import unjoined
from ..mesh.meshed_problem import MeshedProblem
from ..mesh.nodes import Nodes
from ..mesh.reading import read_geometry
from ..parallel import Rows, warn
from .assembly import (
    get_values,
    global_nodes,
    node_count,
    node_places,
    nodes_of_cells,
    owned_nodes,
    plex_points,
    set_values,
    set_with_halos,
    with_halos,
)
from .plex import CELL_LABEL, FACET_LABEL, distributed_mesh, tagged

if TYPE_CHECKING:
    from firedrake.functionspaceimpl import WithGeometry

    from ..parallel import Comm


# Firedrake meshes have no group names, so those that `make_mesh` made are remembered here.
_geometries: WeakKeyDictionary[Any, Geometry] = WeakKeyDictionary()


@no_annotations
def make_mesh(mesh: Box | MeshFile | Problem, comm: Comm | None = None) -> Any:
    """Make a Firedrake mesh to build Functions on. In a `Problem` it keeps its groups' names.

    Parameters
    ----------
    mesh : Box, MeshFile or Problem
        For `conform`, pass the problem, which has the regions.
    comm : MPI communicator
        By default all ranks.

    Examples
    --------
    >>> import firedrake as fd
    >>> mesh = mv.make_mesh(mv.Box([8, 8]))
    >>> stiffness = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    """
    comm = comm or fd.COMM_WORLD
    if isinstance(mesh, Problem):
        return distribute(mesh_problem(mesh).geometry, comm)
    check_mesh(mesh)
    if mesh.conform:
        warn(comm, "mesh.conform: it needs the regions, so pass make_mesh the whole problem.")
    return distribute(read_geometry(mesh), comm)


@no_annotations
def mesh_problem(problem: Problem) -> MeshedProblem:
    """Put a problem on its mesh, which may also be a Firedrake mesh."""
    if isinstance(problem.mesh, Box | MeshFile):
        return MeshedProblem(problem, read_geometry(problem.mesh))
    geometry = Domain(problem.mesh).geometry
    is_foreign = problem.mesh not in _geometries
    if is_foreign and geometry.pieces.any() and len(places := unjoined(geometry)):
        raise InputError(
            f"mesh: its parts touch without sharing a face, as at {point_text(places[0])}. Read it "
            "with make_mesh(MeshFile(file, merge=True)), or with merge=False to keep them apart."
        )
    return MeshedProblem(problem, geometry)


def distribute(geometry: Geometry, comm: Comm) -> Any:
    """Make a Firedrake mesh from the whole mesh's arrays, with its groups as labels."""
    mesh = distributed_mesh(geometry, comm)
    _geometries[mesh] = geometry
    return mesh


class Domain:
    """A Firedrake mesh, and the place of each of its nodes in the arrays of `geometry`.

    Firedrake numbers cells and nodes in its own way on each rank. Checks, results and checkpoints
    use the order of `geometry`, which does not depend on the number of ranks.
    """

    def __init__(self, mesh: fd.MeshGeometry, geometry: Geometry | None = None) -> None:
        _require_flat_simplices(mesh)
        self.mesh, self.comm = mesh, mesh.comm
        self.fixed_functions: list[fd.Function] = []
        self._numberings: dict[tuple[bool, int], tuple[Nodes, np.ndarray]] = {}
        self.cell_space = fd.FunctionSpace(mesh, "DG", 0)
        self.vertex_space = fd.FunctionSpace(mesh, "CG", 1)
        self._cell_nodes = nodes_of_cells(self.cell_space)[:, 0]
        self._corner_nodes = nodes_of_cells(self.vertex_space)
        coordinates = with_halos(mesh.coordinates).reshape(-1, mesh.geometric_dimension)
        self._corners = coordinates[nodes_of_cells(mesh.coordinates.function_space())]
        # A mesh that was moved after `make_mesh` no longer matches its arrays.
        known = geometry or _geometries.get(mesh)
        if known is None or not self._number(known):
            assert geometry is None, "PETSc has made other cells than those of the geometry"
            self._number(self._collect())
            self._collect_groups()
            self.geometry.is_axisymmetric = bool(known and known.is_axisymmetric)

    @property
    def own_cells(self) -> np.ndarray:
        """The numbers in `geometry` of the cells that this rank owns."""
        return self.ids(self.cell_space)

    @cached_property
    def own(self) -> Geometry:
        """The part of `geometry` that this rank owns."""
        return self.geometry.part(self.own_cells)

    def cell_indicator(self, mask: np.ndarray) -> fd.Function:
        return self.fixed_function(self.cell_space, mask)

    def fixed_function(self, space: WithGeometry, values: np.ndarray) -> fd.Function:
        """Return a Function that never changes, from its values on the whole mesh."""
        function = fd.Function(space)
        self.scatter(values, function)
        self.fixed_functions.append(function)
        return function

    def work_function(self, space: WithGeometry) -> fd.Function:
        """Return a Function of zeros, which is not taken for an input of the user's."""
        self.fixed_functions.append(fd.Function(space))
        return self.fixed_functions[-1]

    def facet_indicator(self, mask: np.ndarray) -> fd.Function:
        """Return a Function that is 1 on the masked facets, or has any other value on each.

        Unlike `ds(tag)`, it leaves a form the same for any choice of facets, so no new one is
        compiled.
        """
        indicator = fd.Function(self._facet_space)
        nodes = nodes_of_cells(self._facet_space)
        on_boundary = self._facet_ids >= 0
        set_with_halos(indicator, nodes[on_boundary], mask[self._facet_ids[on_boundary]])
        self.fixed_functions.append(indicator)
        return indicator

    def nodes(self, space: WithGeometry) -> Nodes:
        """Return the nodes of a space's element on the whole mesh."""
        return self._numbering(space)[0]

    def ids(self, space: WithGeometry) -> np.ndarray:
        """Return the number among `nodes` of each node that this rank owns."""
        return self._numbering(space)[1][: owned_nodes(space)]

    def local_nodes(self, space: WithGeometry) -> np.ndarray:
        """Return the nodes of each of `own_cells`, in this rank's numbers."""
        nodes, ids = self._numbering(space)
        local = np.zeros(nodes.count, dtype=int)
        local[ids] = np.arange(len(ids))
        return local[nodes.of_cells[self.own_cells]]

    def scatter(self, values: np.ndarray, function: fd.Function) -> None:
        """Fill a Function from its values at the `nodes` of the whole mesh."""
        set_values(function, values[self.ids(function.function_space())].ravel())

    def gather(self, function: fd.Function) -> np.ndarray:
        """Return a Function's values at the `nodes` of the whole mesh, on every rank."""
        local = get_values(function).reshape(-1, *function.ufl_shape)
        return Rows(self.ids(function.function_space()), local).on_all_ranks(self.comm)

    def interpolate(self, expression: Any) -> fd.Function:
        """Return an expression's values at the cell centres, as a Function."""
        shape = expression.ufl_shape
        space = (
            fd.TensorFunctionSpace(self.mesh, "DG", 0, shape=shape) if shape else self.cell_space
        )
        return fd.Function(space).interpolate(expression)

    def _numbering(self, space: WithGeometry) -> tuple[Nodes, np.ndarray]:
        """Return the whole mesh's nodes, and the number among them of each local node."""
        element = space.ufl_element()
        kind = (element.family() == "Lagrange", element.embedded_superdegree)
        if kind not in self._numberings:
            nodes, cells = Nodes(self.geometry, *kind), self.cell_ids[self._cell_nodes]
            # Match the nodes within a cell, whose corners Firedrake orders in its own way. To
            # search for them, their barycentric coordinates become the digits of one number.
            digits = 100 ** np.arange(self.geometry.dimension + 1)
            known = (12 * nodes.places).round() @ digits
            local = digits[self._corner_ids] @ (12 * node_places(space)).round().T
            places = np.argsort(known)[np.searchsorted(np.sort(known), local)]
            ids = np.zeros(node_count(space), dtype=int)
            ids[nodes_of_cells(space)] = nodes.of_cells[cells[:, None], places]
            self._numberings[kind] = nodes, ids
        return self._numberings[kind]

    @cached_property
    def _facet_space(self) -> Any:
        if self.geometry.dimension == 1:
            return self.vertex_space
        return fd.FunctionSpace(self.mesh, "HDiv Trace", 0)

    @cached_property
    def _facet_ids(self) -> np.ndarray:
        """The boundary facet, or -1, for each local cell and each of FIAT's facets of it."""
        geometry = self.geometry
        table = np.full(geometry.cells.shape, -1)
        table[geometry.facet_owners] = np.arange(len(geometry.facets))
        ids = table[self.cell_ids[self._cell_nodes, None], self._corner_ids]
        # FIAT's facet k is opposite its vertex k, except in 1D, where it is vertex k.
        return ids[:, ::-1] if geometry.dimension == 1 else ids

    def _number(self, geometry: Geometry) -> bool:
        """Find each local cell and corner in `geometry`. Return whether all were found.

        Cells are matched first, and then corners within them, as a crack has two vertices at one
        point.
        """
        self.geometry = geometry
        tree = search_tree(geometry.centres)
        distances, cells = tree.query(self._corners.mean(axis=1))
        offsets = self._corners[:, :, None] - geometry.points[geometry.cells[cells]][:, None]
        self._corner_ids = np.einsum("cijk,cijk->cij", offsets, offsets).argmin(axis=2)
        self.cell_ids = np.empty(len(cells), dtype=int)
        self.cell_ids[self._cell_nodes] = cells
        round_off = 1e-10 * geometry.extent + 1e-14 * abs(geometry.points).max()
        return all(self.comm.allgather((distances <= round_off).all()))

    def _collect(self) -> Geometry:
        """Gather the arrays of a user's mesh, in an order that does not depend on the partition."""
        owned = owned_nodes(self.cell_space)
        nodes = global_nodes(self.vertex_space)[self._corner_nodes[:owned]]
        nodes = np.concatenate(self.comm.allgather(nodes))
        corners = np.concatenate(self.comm.allgather(self._corners[:owned]))
        order = np.lexsort(np.sort(corners, axis=1).sum(axis=1).T)
        nodes, corners = nodes[order], corners[order]
        _, first_use = np.unique(nodes, return_index=True)
        points = corners.reshape(-1, corners.shape[2])[first_use]
        order = np.lexsort([first_use, *points.T])
        return Geometry(points[order], np.sort(np.argsort(order)[nodes], axis=1))

    def _collect_groups(self) -> None:
        """Gather the tags of a user's mesh, as groups of `geometry`."""

        def everywhere(values: np.ndarray) -> np.ndarray:
            return np.unique(np.concatenate(self.comm.allgather(values)))

        local_cells = self.cell_ids[self._cell_nodes]
        cell_points, facet_points = plex_points(self.mesh)
        for label in (CELL_LABEL, FACET_LABEL):
            tags = tagged(self.mesh, label)
            for number in everywhere(np.array(list(tags), dtype=int)).tolist():
                marked = tags.get(number, np.empty(0))
                if label == CELL_LABEL:
                    cells = everywhere(local_cells[np.isin(cell_points, marked)])
                    self.geometry.cell_groups.append(Group(number, "", cells))
                else:
                    facets = self._facet_ids[np.isin(facet_points, marked)]
                    inside = self.comm.allreduce(int((facets < 0).sum())) // 2
                    group = Group(number, "", everywhere(facets[facets >= 0]), inside)
                    self.geometry.facet_groups.append(group)


def _require_flat_simplices(mesh: fd.MeshGeometry) -> None:
    element = mesh.ufl_coordinate_element()
    faults = {
        f"has {mesh.ufl_cell()} cells": not mesh.ufl_cell().is_simplex,
        "is curved or periodic": element.degree() != 1 or element.family() != "Lagrange",
        "is embedded in a higher dimension": mesh.geometric_dimension != mesh.topological_dimension,
    }
    for fault, is_present in faults.items():
        if is_present:
            raise InputError(f"mesh: it {fault}. Use straight intervals, triangles or tetrahedra.")
