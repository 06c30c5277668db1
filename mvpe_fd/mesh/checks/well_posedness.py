"""Refuses problems with no unique solution, and says what is missing."""

import itertools
from collections.abc import Sequence

import numpy as np

from ...case.expressions.parser import AXES
from ...case.no_fluid import has_fluid
from ...case.stage_info import EQUILIBRIUM
from ...errors import InputError, point_text
from ...physics.extensions import is_extension
from ..geometry import Geometry
from ..meshed_problem import MeshedProblem


def check_unique(
    meshed: MeshedProblem,
    massive: np.ndarray,
    springs: Sequence[tuple[np.ndarray, np.ndarray]],
    drains: Sequence[np.ndarray],
) -> None:
    """Raise InputError if a piece of the mesh can move rigidly, or its pressure has no level.

    `massive` lists the pieces that have inertia. Each of the `springs` is an array of vertices,
    with the directions in which they are held. `drains` are the vertices where the pressure is
    prescribed, or the supply of fluid depends on it.
    """
    geometry = meshed.geometry
    constrained = np.zeros(geometry.points.shape, dtype=bool)
    for axis in range(geometry.dimension):
        constrained[geometry.facets[meshed.constrained[:, axis]], axis] = True
    # At each vertex, Σ d⊗d over the directions d in which something holds it.
    restraints = constrained[:, :, None] * np.eye(geometry.dimension)
    for vertices, directions in springs:
        np.add.at(
            restraints, vertices, directions[..., None, :, None] * directions[..., None, None, :]
        )
    drained = np.zeros(len(geometry.points), dtype=bool)
    for vertices in drains:
        drained[vertices] = True
    can_swell = ((abs(_volume_gradient(geometry)) > 1e-9) & ~constrained).any(axis=1)

    has_own = any(is_extension(type(condition)) for condition in meshed.conditions)
    hint = " Your own conditions count by `support_directions` and `drains`." if has_own else ""
    pieces = geometry.pieces
    labels = np.unique(pieces)
    for label in labels:
        inside = pieces == label
        points = geometry.points[inside]
        body = (
            f"the piece of the mesh at {point_text(points[0])}" if len(labels) > 1 else "the body"
        )
        is_ring = geometry.is_axisymmetric
        if label not in massive and (motions := _free_motions(points, restraints[inside], is_ring)):
            if meshed.problem.stage.kind == EQUILIBRIUM:
                raise InputError(
                    f"nothing holds {body} against {motions}, so it has no one equilibrium. "
                    f"Prescribe a motion, or add a spring.{hint}"
                )
            raise InputError(
                f"boundary: with material.rho = 0 nothing holds {body} against {motions}, so there "
                f"is no unique solution. Prescribe a motion, add a spring, or set rho > 0.{hint}"
            )
        if has_fluid(meshed.problem) and not (drained | can_swell)[inside].any():
            raise InputError(
                f"boundary: {body} is sealed and clamped all round, so its pressure has no unique "
                f"value. Prescribe a pressure on a side where kappa is not zero, or leave a side "
                f"free to move.{hint}"
            )


def rigid_motions(points: np.ndarray) -> dict[str, np.ndarray]:
    """The translations, and the rotations about the origin, by name."""
    axes = np.eye(points.shape[1])
    motions = {f"translation in {AXES[i]}": 0 * points + axis for i, axis in enumerate(axes)}
    for i, j in itertools.combinations(range(len(axes)), 2):
        rotation = np.outer(points[:, i], axes[j]) - np.outer(points[:, j], axes[i])
        motions[f"rotation in the {AXES[i]}{AXES[j]} plane"] = rotation
    return motions


def _free_motions(points: np.ndarray, restraints: np.ndarray, is_axisymmetric: bool) -> str:
    """Return the names of the rigid motions that nothing prevents."""
    motions = rigid_motions((points - points.mean(axis=0)) / np.ptp(points, axis=0).max())
    if is_axisymmetric:  # any other motion stretches the rings
        motions = {"translation in y": motions["translation in y"]}
    is_constrained = restraints.any(axis=(1, 2))
    responses = [
        np.einsum("vij,vj->vi", restraints[is_constrained], m[is_constrained]).ravel()
        for m in motions.values()
    ]
    free: list[str] = []
    for count, name in enumerate(motions):
        # A motion is free if the restraints cannot tell it from a blend of the earlier ones.
        rank = (
            np.linalg.matrix_rank(responses[: count + 1], tol=1e-9) if is_constrained.any() else 0
        )
        if rank + len(free) <= count:
            free.append(name)
    return ", ".join(free)


def _volume_gradient(geometry: Geometry) -> np.ndarray:
    """Return how the volume changes as each vertex moves, relative to the area around it."""
    cells, corners = geometry.facet_owners
    inwards = geometry.hat_gradients(cells)[np.arange(len(cells)), corners]
    areas = -inwards * geometry.volumes[cells, None]
    gradient, scale = np.zeros(geometry.points.shape), np.full(len(geometry.points), 1e-300)
    np.add.at(gradient, geometry.facets, areas[:, None])
    np.add.at(scale, geometry.facets, np.linalg.norm(areas, axis=1)[:, None])
    return gradient / scale[:, None]
