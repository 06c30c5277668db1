"""Problems that can be solved, but are probably not what was meant."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..meshed_problem import MeshedProblem, groups_named
from ..parallel import largest
from ..schema.quantities import given, is_list, is_number
from ..schema.sections import Value

_LAME = {"mu", "lambda"}
_LOCKS_ABOVE = 0.4501  # there a strip that is 8 cells thick bends 13% too little


def cautions(meshed: MeshedProblem) -> list[str]:
    found = [
        check(meshed)
        for check in (_loose_pieces, _loose_nodes, _papers_defaults, _hydrostatic_start)
    ]
    doubts = [doubt for curve in meshed.curves.values() for doubt in curve.doubts]
    return [*meshed.geometry.remarks, *doubts, *filter(None, found)]


def locking(meshed: MeshedProblem, material: Mapping[str, np.ndarray], comm: Any = None) -> str:
    """For the material in each cell. Linear cells cannot bend and keep their volume."""
    if meshed.geometry.dimension == 1 or meshed.problem.method.degree == 2:
        return ""
    is_elastic, mu, lambda_ = material["mu"] > 0, material["mu"], material["lambda"]
    poisson = largest(comm, lambda_[is_elastic] / (2 * (lambda_ + mu)[is_elastic]))
    return bool(poisson > _LOCKS_ABOVE) * (
        f"material: with a drained Poisson's ratio of {poisson:.4g}, cells of degree 1 lock, so "
        "the tissue can come out far too stiff. Set method.degree = 2."
    )


def inherited_values(meshed: MeshedProblem) -> dict[str, str]:
    """The defaults that hold in some cell, each as text."""
    problem = meshed.problem

    def is_replaced(name: str) -> bool:
        names = {name, "young"} if name in _LAME else {name}
        masks = [m for r, m in meshed.regions.items() if names & set(given(problem.regions[r]))]
        return bool(masks) and bool(np.any(masks, axis=0).all())

    material = given(problem.material)
    return {n: f"{n} = {material[n]:g}" for n in problem.inherited if not is_replaced(n)}


def _loose_pieces(meshed: MeshedProblem) -> str:
    """A mesh falls apart when touching parts share no nodes."""
    count = len(np.unique(meshed.geometry.pieces))
    return (count > 1) * (
        f"The mesh has {count} separate pieces: neither force nor fluid passes between them. "
        "Ties and contacts are not read: merge the nodes of parts that touch. In Gmsh, "
        "BooleanFragments does that."
    )


def _loose_nodes(meshed: MeshedProblem) -> str:
    """Conditions act on facets, so a node set's single nodes and edges get none."""
    for side, entries in meshed.problem.boundary.items():
        groups = groups_named(meshed.geometry.facet_groups, side)
        if (count := sum(group.loose for group in groups)) and entries.where is None:
            return (
                f"boundary.{side}: {count} nodes or faces of this set lie on none of its boundary "
                "facets, and get no condition."
            )
    return ""


def _papers_defaults(meshed: MeshedProblem) -> str:
    inherited = inherited_values(meshed)
    if not inherited or set(inherited) >= _LAME:
        return ""
    return (
        f"material: it has its own stiffness, but inherits {', '.join(inherited.values())} from "
        "the paper's tissue. State these keys; rho = mu1 = mu2 = alpha = 0 is a plain porous solid."
    )


def _hydrostatic_start(meshed: MeshedProblem) -> str:
    """An initial pressure that rises evenly along a uniform body force."""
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
