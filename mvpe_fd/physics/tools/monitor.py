"""Warnings that a contact is not resolved, and the error of a tool that meets a support."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...case.no_fluid import has_fluid
from ...errors import SimulationError, point_text
from ...parallel import from_all, largest, total
from ..boundary_condition import cannot_give_way
from ..solid_law import elastic_moduli
from .nodes import ContactNodes
from .table import BOND, sticks

if TYPE_CHECKING:
    from ...model.workspace import Step, TimeLevel
    from ...solver.stepper import Stepper


_FEWEST_NODES = 5  # spacings of the nodes, from the middle of a contact to its edge
# A contact seals or drains whole nodes, so its time of relaxation is off by up to about 1.2 over
# the number of spacings. This many keep that within a tenth.
_FEWEST_NODES_TO_DRAIN = 12
_DEEPEST_CELL = {1: 0.4, 2: 0.6}  # by degree, over the radius of the contact
_SUNKEN = 0.005  # the share of the largest displacement by which the tissue may enter a tool


class ContactMonitor:
    """Follows one tool through a run."""

    def __init__(self, stepper: Stepper, nodes: ContactNodes) -> None:
        self._model, self._warnings = stepper.model, stepper.warnings
        self._nodes, self._key = nodes, f"tools.{nodes.tool.name}"
        self._constrained = self._model.spaces.at_nodes("w", stepper.equations.constrained)[
            self._nodes.rows
        ]
        self._widest, self._count = self._nodes.ids[:0], 0  # the nodes of the largest contact
        self._deepest, self._displacement = 0.0, 0.0
        self._has_seen_the_start = False
        self._other_nodes = ContactNodes(self._model, nodes.tool.name, on_its_sides=False)

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        model, comm, nodes = self._model, self._model.comm, self._nodes
        if before.t == 0:
            self._has_seen_the_start = True
            self._check_the_start(before)
        gaps, normals = nodes.gaps(after.state)
        motion = largest(comm, abs(after.state[model.spaces.slices["u"]]))
        self._displacement = max(self._displacement, motion)
        is_stuck = cannot_give_way(self._constrained, normals) & (gaps < -1e-9 * self._displacement)
        if (point := nodes.first_point(is_stuck)) is not None:
            raise SimulationError(f"Stopped at t = {after.t:g}. {nodes.tool.conflict(point)}")
        self._check_other_sides(before, after)
        touches = gaps <= 0
        if sticks(nodes.tool.stated):
            touches |= model.spaces.at_nodes(BOND + nodes.tool.name, after.state)[nodes.rows, 0] > 0
        if (count := total(comm, touches.sum())) > self._count:
            self._widest, self._count = nodes.ids[touches], count
        if not step.is_sudden and (depth := largest(comm, -gaps)) > self._deepest:
            self._deepest, self._deepest_level = depth, after

    def finish(self) -> None:
        """Give the warnings that need the whole run."""
        if self._count:  # it may rest in the other stages
            self._warnings.silence(f"{self._key} it never ")
        elif self._has_seen_the_start and self._model.problem.stage.is_last:
            self._warn("it never touches the tissue. Check its tip, its direction and its sides.")
        if self._has_seen_the_start and self._count:
            self._check_resolution(np.concatenate(from_all(self._model.comm, self._widest)))
        if self._deepest > _SUNKEN * self._displacement > 0:
            self._displacement = max(self._displacement, self._motion_held_back())
        if self._deepest > _SUNKEN * self._displacement > 0:
            self._warn(
                f"the tissue enters it by {self._deepest / self._displacement:.1%} of its largest "
                "displacement, so the results are off by about that. The tissue is too stiff "
                "for the contact: it is confined and sealed, or very viscous, or loaded too fast."
            )

    def _check_the_start(self, start: TimeLevel) -> None:
        """A stage may place a tool where the tissue has moved to by then."""
        model, nodes = self._model, self._nodes
        depth = largest(model.comm, -nodes.gaps(start.state)[0])
        motion = largest(model.comm, abs(start.state[model.spaces.slices["u"]]))
        is_deep = depth > max(10 * _SUNKEN * motion, 1e-4 * model.geometry.extent)
        if is_deep and nodes.tool.stated.force is None:
            self._warn(
                f"it starts {depth:.3g} deep in the deformed tissue, and pushes that back at once. "
                "To start at the surface, let it touch with a small force in an earlier stage."
            )

    def _check_other_sides(self, before: TimeLevel, after: TimeLevel) -> None:
        """Warn when a point of a side that the tool does not touch goes a cell deep into it."""
        others = self._other_nodes
        (old, _), (new, _) = others.gaps(before.state), others.gaps(after.state)
        has_entered = (old > -others.heights) & (new <= -others.heights)
        if (point := others.first_point(has_entered)) is not None:
            self._warn(
                f"it passes through the tissue at t = {after.t:g}, near the initial point "
                f"{point_text(point)}. Add that side to its `touches`."
            )

    def _motion_held_back(self) -> float:
        """Return about how far the tissue would swell or grow, if nothing held it."""
        model, state = self._model, self._model.old.state
        zero = model.coefficients.real(0.0)
        f = model.constitutive.fields({**state, "u": zero * state["u"], "w": zero * state["w"]})
        model.work.load(self._deepest_level)
        strains = model.cell_table({"": f.stress / elastic_moduli(f.solid).confined})()[""]
        return model.geometry.extent * min(largest(model.comm, np.nan_to_num(abs(strains))), 1)

    def _check_resolution(self, touching: np.ndarray) -> None:
        model, tool, nodes = self._model, self._nodes.tool, self._model.spaces.nodes("w")
        corners = np.isin(model.geometry.facets, touching)
        at_the_edge = tool.facets & corners.any(axis=1) & ~corners.all(axis=1)
        if corners[tool.facets].all():
            return
        sizes = model.geometry.facet_sizes[at_the_edge if at_the_edge.any() else tool.facets]
        points = nodes.points[touching]
        is_plane = tool.stated.shape == "plane"
        radius = np.ptp(points, axis=0).max() if is_plane else tool.radii(points).max()
        cells = radius / np.median(sizes)
        spacings = cells * nodes.degree + 1e-6
        width = f"at its widest, the contact's radius is only {cells:.2g} cells at its edge, so "
        advice = ". Refine or grade the mesh there."
        if spacings < _FEWEST_NODES:
            # Measured under a sphere, against Hertz's force.
            effect = f"about {0.25 / spacings**2:.0%}" if spacings > 1 else "20% or more"
            self._warn(f"{width}its force may be off by {effect}{advice}")
            return
        if spacings < _FEWEST_NODES_TO_DRAIN and self._changes_the_drainage():
            effect = "its time of relaxation, and a fitted kappa, may be off by 10% or more"
            self._warn(width + effect + advice)
        depth = self._deepest_cell(points.mean(axis=0), radius)
        if depth > _DEEPEST_CELL[nodes.degree] * radius:
            self._warn(
                f"the cells under the contact are up to {depth / radius:.2g} times as deep as its "
                f"radius, so its force may be off by 3% or more, and a fitted lambda by far "
                f"more{advice}"
            )

    def _deepest_cell(self, centre: np.ndarray, radius: float) -> float:
        """Return the largest depth, along the tool, of the cells that reach near a point."""
        corners = self._model.geometry.points[self._model.geometry.cells]
        is_near = (np.linalg.norm(corners - centre, axis=2) < radius).any(axis=1)
        return np.ptp(corners[is_near] @ self._nodes.tool.body.direction, axis=1).max(initial=0)

    def _changes_the_drainage(self) -> bool:
        """Whether a sealed tool touches a drained side, or a porous tool a sealed one."""
        model, tool = self._model, self._nodes.tool
        has_pressure = ~model.meshed.facets_without_a_condition("p")[tool.facets]
        if not (has_fluid(model.problem) and (has_pressure != bool(tool.stated.porous)).any()):
            return False
        return largest(model.comm, model.samples.material(model.problem.time.end).largest_kappa) > 0

    def _warn(self, message: str) -> None:
        self._warnings(f"{self._key} {message[:9]}", f"{self._key}: {message}")
