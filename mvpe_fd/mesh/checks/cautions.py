"""Warnings about problems that can be solved, but are probably not what was meant."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...case.quantities import is_list, is_number
from ...case.sections import Value
from ...case.solid_laws import internal_fields, memory_names
from ...errors import point_text
from ...parallel import largest
from ...physics.elastic_moduli import Moduli
from ...physics.solid_law import SolidLaw, elastic_moduli
from ..meshed_problem import MeshedProblem

if TYPE_CHECKING:
    from ...parallel import Comm


_LOCKS_ABOVE = 0.4501  # there a strip that is 8 cells thick bends 13% too little


def cautions(meshed: MeshedProblem) -> list[str]:
    found = [
        check(meshed)
        for check in (
            _one_cell_between_grips,
            _punch_between_nodes,
            _hydrostatic_start,
            _unstated_relaxation,
        )
    ]
    doubts = [doubt for curve in meshed.curves.values() for doubt in curve.doubts]
    return [*meshed.geometry.remarks, *doubts, *filter(None, found)]


def locking(meshed: MeshedProblem, solid: SolidLaw, comm: Comm | None = None) -> str:
    """Warn of a solid with so much bulk stiffness that linear cells lock."""
    if meshed.geometry.dimension == 1:
        return ""
    mu, lambda_ = elastic_moduli(solid)
    poisson = largest(comm, Moduli(mu[mu > 0], lambda_[mu > 0]).poisson)
    if poisson <= _LOCKS_ABOVE or meshed.problem.method.degree == 2:
        return ""
    return (
        f"material: with a drained Poisson's ratio of {poisson:.4g}, cells of degree 1 lock, so "
        "the tissue can come out far too stiff. Set method.degree = 2."
    )


def _one_cell_between_grips(meshed: MeshedProblem) -> str:
    """Warn of a cell that spans two glued sides, between which the tissue cannot bulge freely."""
    geometry, is_glued = meshed.geometry, meshed.constrained.all(axis=1)
    if geometry.dimension == 1 or is_glued.all():
        return ""
    normals = np.zeros_like(geometry.points)
    np.add.at(normals, geometry.facets[is_glued], geometry.facet_normals[is_glued, None])
    lengths = np.linalg.norm(normals, axis=1)
    is_gripped = (lengths > 0)[geometry.cells].all(axis=1)
    of_corners = (normals / np.maximum(lengths, 1e-300)[:, None])[geometry.cells[is_gripped]]
    spans = (np.einsum("cik,cjk->cij", of_corners, of_corners) < -0.9).any(axis=(1, 2))
    if not spans.any():
        return ""
    place = point_text(geometry.centres[is_gripped][spans][0])
    excess, count = ("far", "eight") if meshed.problem.method.degree == 1 else ("5%", "four")
    return (
        f"mesh: one cell spans two glued sides, as at {place}. It cannot follow how the tissue "
        f"bulges, so forces can be {excess} too high. Use {count} cells or more between them."
    )


def _punch_between_nodes(meshed: MeshedProblem) -> str:
    """Warn of a punch whose edge misses the nodes, which are all that it presses on."""
    geometry = meshed.geometry
    for name, tool in meshed.tools.items():
        if tool.stated.shape != "punch":
            continue
        nodes = geometry.points[geometry.facets[tool.facets]]
        if meshed.problem.method.degree == 2:  # add the midpoints
            nodes = (nodes[:, :, None] + nodes[:, None, :]) / 2
        radii = tool.radii(nodes.reshape(-1, geometry.dimension)) / tool.body.radius
        radii = radii.reshape(len(nodes), -1)
        is_under = radii < 1 + 1e-6
        at_the_edge = is_under.any(axis=1) & ~is_under.all(axis=1)
        reaches = (radii * is_under)[at_the_edge].max(axis=1)
        if at_the_edge.any() and reaches.mean() < 0.98:
            # Rounded up, so that a mesh that is stretched by it keeps these nodes under the punch.
            share = np.ceil(1e4 * reaches.mean() - 1e-6) / 1e4
            return (
                f"tools.{name}: the last nodes under the punch lie at {share:.4f} of its "
                "radius, so it acts as a smaller one. Put nodes on its edge."
            )
    return ""


def _hydrostatic_start(meshed: MeshedProblem) -> str:
    """Warn of an initial pressure that rises linearly along a uniform body force."""
    problem, geometry = meshed.problem, meshed.geometry
    if not (isinstance(problem.initial.pressure, str) and is_list(problem.load.body_force)):
        return ""
    parse = problem.definitions.parse
    variables = meshed.variables_at(geometry.points) | {"t": problem.time.end}

    def at_vertices(value: Value) -> np.ndarray:
        if isinstance(value, str) and parse(value).names <= set(variables):
            return parse(value).evaluate(variables) + np.zeros(len(geometry.points))
        return np.full(len(geometry.points), value if is_number(value) else np.nan)

    pressure = at_vertices(problem.initial.pressure)
    force = np.array([at_vertices(entry).mean() for entry in problem.load.body_force])
    depth = geometry.points @ force
    with np.errstate(all="ignore"):
        if not np.corrcoef(depth, pressure)[0, 1] > 1 - 1e-9:
            return ""
    return (
        "initial.pressure looks hydrostatic, but Darcy's law has no gravity here, so it will drain "
        "away. Let p be the excess pressure, and load.body_force the buoyant weight."
    )


def _unstated_relaxation(meshed: MeshedProblem) -> str:
    """Warn of a law with a history that the stabilisation knows nothing of."""
    if not internal_fields(meshed.problem) or "g.1" in memory_names(meshed.problem):
        return ""
    return (
        "material.law: it has internal fields but no relaxing_moduli, so the stabilisation takes "
        "it to be elastic. If it creeps, the pressure may overshoot beside a drained side."
    )
