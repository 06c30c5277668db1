"""Warnings about problems that can be solved, but are probably not what was meant."""

from typing import Any

import numpy as np

from ..errors import point_text
from ..inputs.solid_laws import internal_fields
from ..inputs.state_fields import memory_names
from ..meshed_problem import MeshedProblem, groups_named
from ..parallel import anywhere, largest
from ..physics.elastic_moduli import Moduli
from ..physics.solid_law import SolidLaw, elastic_moduli
from ..schema.quantities import MATERIAL, given, is_list, is_number
from ..schema.sections import Value

_LAME = {"mu", "lambda"}
_LOCKS_ABOVE = 0.4501  # there a strip that is 8 cells thick bends 13% too little


def cautions(meshed: MeshedProblem) -> list[str]:
    found = [
        check(meshed)
        for check in (
            _loose_pieces,
            _loose_nodes,
            _one_cell_between_grips,
            _punch_between_nodes,
            _papers_defaults,
            _hydrostatic_start,
            _unstated_relaxation,
        )
    ]
    doubts = [doubt for curve in meshed.curves.values() for doubt in curve.doubts]
    return [*meshed.geometry.remarks, *doubts, *filter(None, found)]


def extreme_poisson(meshed: MeshedProblem, solid: SolidLaw, comm: Any = None) -> str:
    """Warn of a solid without bulk stiffness, or with so much that linear cells lock."""
    if meshed.geometry.dimension == 1:
        return ""
    mu, lambda_ = elastic_moduli(solid)
    ratios = Moduli(mu[mu > 0], lambda_[mu > 0]).poisson
    if anywhere(comm, ratios < -0.999):
        return (
            "material: the drained solid does not resist a change of volume. An energy needs a "
            "term for that, such as d*log(Je)^2."
        )
    poisson = largest(comm, ratios)
    if poisson <= _LOCKS_ABOVE or meshed.problem.method.degree == 2:
        return ""
    return (
        f"material: with a drained Poisson's ratio of {poisson:.4g}, cells of degree 1 lock, so "
        "the tissue can come out far too stiff. Set method.degree = 2."
    )


def inherited_values(meshed: MeshedProblem) -> dict[str, str]:
    """Return the material's defaults that hold in some cell, each as text."""
    problem = meshed.problem

    def is_replaced(name: str) -> bool:
        names = {name, "young", "energy"} if name in _LAME else {name}
        masks = [m for r, m in meshed.regions.items() if names & set(given(problem.regions[r]))]
        return bool(masks) and bool(np.any(masks, axis=0).all())

    material = given(problem.material)
    names = [name for name in problem.inherited if name in MATERIAL and not is_replaced(name)]
    return {name: f"{name} = {material[name]:g}" for name in names}


def _loose_pieces(meshed: MeshedProblem) -> str:
    """Warn of a mesh in several pieces, as when touching parts share no nodes."""
    count = len(np.unique(meshed.geometry.pieces))
    if count == 1:
        return ""
    return (
        f"The mesh has {count} separate pieces: neither force nor fluid passes between them. "
        "Ties and contacts are not read: merge the nodes of parts that touch. In Gmsh, "
        "BooleanFragments does that."
    )


def _loose_nodes(meshed: MeshedProblem) -> str:
    """Warn of a node set with nodes that get no condition, as conditions act on facets."""
    for side, entries in meshed.problem.boundary.items():
        groups = groups_named(meshed.geometry.facet_groups, side)
        if (count := sum(group.loose for group in groups)) and entries.where is None:
            return (
                f"boundary.{side}: {count} nodes or faces of this set lie on none of its boundary "
                "facets, and get no condition."
            )
    return ""


def _one_cell_between_grips(meshed: MeshedProblem) -> str:
    """Warn of a linear cell that spans two glued sides, between which the tissue cannot bulge."""
    geometry, is_glued = meshed.geometry, meshed.held.all(axis=1)
    if geometry.dimension == 1 or meshed.problem.method.degree == 2 or is_glued.all():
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
    return (
        f"mesh: one cell spans two glued sides, as at {place}. The tissue cannot bulge there, so "
        "forces can be far too high. Use eight cells or more between them."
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


def _papers_defaults(meshed: MeshedProblem) -> str:
    """Warn of a material with its own stiffness that keeps other values of the paper's."""
    inherited = inherited_values(meshed)
    if not inherited or set(inherited) >= _LAME:
        return ""
    return (
        f"material: it has its own stiffness, but inherits {', '.join(inherited.values())} from "
        "the paper's tissue. State these keys; rho = mu1 = mu2 = alpha = 0 is a plain porous solid."
    )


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
