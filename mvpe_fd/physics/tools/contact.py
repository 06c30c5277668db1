"""The contact of rigid tools, and the drainage that follows it, by penalties at the nodes.

docs/explanation/contact.md gives the reasons for each formula.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from .. import lazy_ufl as ufl
from ..balances import deformed_surface, where
from ..lazy_ufl import dot
from ..scalar_functions import is_below
from ..state_fields import CONTINUOUS
from .shapes import Plane, RigidTool
from .table import ANCHOR, BOND, TRAVEL, Tool, sticks

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from ...fem.quadrature import Quadrature
    from ...fem.spaces import Symbols
    from ..fields import Fields


NO_LIMIT = 1e100  # for an `Iterate` that leaves the derivative exact
_SEAL = 1 / 4  # the suction that a seal holds, per contact pressure that has closed it


class ToolInUFL(NamedTuple):
    """A tool with its `body` in UFL, and the Function that is 1 on the facets that it may touch.

    `seals` is 0 while a sliding tool rests on the tissue without any force, and otherwise 1.
    """

    name: str
    stated: Tool
    body: RigidTool
    indicator: Expr
    seals: Expr


class Iterate(NamedTuple):
    """Newton's last iterate, and the contact pressure, over the modulus, that counts as too high.

    An iterate can lie deep in a tool, with a huge pressure. As that pressure turns with the normal,
    it would make the Jacobian indefinite. So its excess keeps the normal of the iterate.
    """

    state: Symbols
    limit: Expr


class SideFunctions(NamedTuple):
    """Functions on the boundary, which all tools share.

    `height` is that of the cell behind a facet. `covered` is 1 where a sealed tool may cover a
    drained side, whose pressure is `bath`. `sealed` is 1 where a side has no pressure, and `free`
    at the vertices where none is prescribed.
    """

    height: Expr
    covered: Expr
    bath: Expr
    sealed: Expr
    free: Expr


class Penalties(NamedTuple):
    """The `modulus` of the cells in one state, and the penalties on the depth and the pressure.

    `on_depth` is a multiple of a cell's stiffness, and `on_pressure` is the conductance L.
    """

    modulus: Expr
    on_depth: float
    on_pressure: Expr


class Contact:
    """One tool against the tissue `f`, whose state has its travel, and the bonds made so far."""

    def __init__(
        self, tool: ToolInUFL, sides: SideFunctions, penalties: Penalties, f: Fields
    ) -> None:
        self.tool, self._f, self._state = tool, f, f.state
        state, self._modulus = f.state, penalties.modulus
        travel, self.direction = state[TRAVEL + tool.name], ufl.as_vector(tool.body.direction)
        gap, normal = tool.body.gap(list(f.x), list(f.displacement), travel)
        self.depth, self.normal = (
            -where(tool.indicator, gap, tool.body.extent),
            ufl.as_vector(normal),
        )
        self.cell_stiffness = penalties.modulus / sides.height
        self.k = k = penalties.on_depth * self.cell_stiffness
        self.is_bonded = None
        if sticks(tool.stated):  # a bond is 0 or 1, so a derivative misses no jump here
            self.is_bonded = is_below(0.5 - tool.indicator * state[BOND + tool.name], 0)
        self.slip = f.displacement - travel * self.direction

        # Between open and pressed, a point touches without force while it seeps.
        if tool.stated.porous:
            seeping = where(sides.sealed, ufl.max_value(state["p"], 0)) / self.cell_stiffness
        else:
            suction = where(sides.covered, ufl.max_value(sides.bath - state["p"], 0))
            seeping = tool.seals * suction / (_SEAL * k)
        self.pressure = self.if_pressed(k * (self.depth - seeping), seeping)
        self.is_pressed = self.if_pressed(1.0, seeping)

    def if_pressed(self, value: Expr, beyond: Expr = 0, otherwise: Expr = 0.0) -> Expr:
        """`value` where a point is bonded, or its depth is at least `beyond`."""
        return self.if_bonded(
            value, ufl.conditional(is_below(self.depth - beyond, 0), otherwise, value)
        )

    def if_bonded(self, yes: Expr, no: Expr) -> Expr:
        return no if self.is_bonded is None else ufl.conditional(self.is_bonded, yes, no)

    def traction(self, iterate: Iterate | None = None) -> Expr:
        """What the tool exerts on the tissue, per initial area."""
        traction = self.pressure * self.normal
        if iterate and not isinstance(self.tool.body, Plane):
            u, travel = iterate.state["u"], iterate.state[TRAVEL + self.tool.name]
            _, normal = self.tool.body.gap(list(self._f.x), list(u), travel)
            excess = ufl.max_value(self.pressure - iterate.limit * self._modulus, 0)
            traction += excess * (ufl.as_vector(normal) - self.normal)
        if self.tool.stated.contact == "glued":
            traction -= self._glue(self.slip - self._state[ANCHOR + self.tool.name])
        return traction

    def push(self, iterate: Iterate | None = None) -> Expr:
        """The part of the traction that acts along the tool's direction."""
        return dot(self.traction(iterate), self.direction)

    def resistance(self, motion: Expr) -> Expr:
        """The force with which the penalty resists a further motion, for the preconditioner."""
        force = self.is_pressed * self.k * dot(self.normal, motion) * self.normal
        return force + self._glue(motion) if self.tool.stated.contact == "glued" else force

    def bonds(self) -> Symbols:
        """The bonds after this step. A point is glued where it first touches."""
        name, found = self.tool.name, {}
        if BOND + name in self._state:
            place = list(self._f.x), list(self._f.displacement)
            found[BOND + name] = self.is_pressed * self.tool.body.can_hold(*place)
        if self.tool.stated.contact == "glued":
            found[ANCHOR + name] = self.if_bonded(self._state[ANCHOR + name], self.slip)
        elif ANCHOR + name in self._state:
            found[ANCHOR + name] = self.slip
        return found

    def _glue(self, slip: Expr) -> Expr:
        along_the_tool = slip - dot(slip, self.normal) * self.normal
        return self.if_bonded(self.k * along_the_tool, 0 * slip)


class Contacts:
    """All tools against the tissue `f`: their forms."""

    def __init__(
        self,
        tools: Sequence[ToolInUFL],
        sides: SideFunctions,
        penalties: Penalties,
        f: Fields,
        rule: Quadrature,
    ) -> None:
        self.of = {tool.name: Contact(tool, sides, penalties, f) for tool in tools}
        self._sides, self._f, self._rule = sides, f, rule
        self._L, self._p = sides.free * penalties.on_pressure, f.state["p"]

    def loads(self, test: Symbols, iterate: Iterate) -> Form:
        """−∫ (t · φ + q ψ) dA, with the tools' tractions t and the inflows q"""
        traction = sum(contact.traction(iterate) for contact in self.of.values())
        form = -dot(traction, test["w"]) * self._rule.contact
        return form - self.inflow() * test[CONTINUOUS] * self._rule.seepage

    def inflow(self) -> Expr:
        return self.inflow_beside_tools() + sum(map(self.inflow_through, self.of))

    def inflow_beside_tools(self) -> Expr:
        """q = L (p₀ − p), on the part of a drained side that no sealed tool covers"""
        suction = self._sides.bath - self._p
        for contact in self._sealed():
            leak = ufl.max_value(suction - _SEAL * contact.k * contact.depth, 0)
            covered = contact.if_pressed(contact.if_bonded(0.0, leak), otherwise=suction)
            suction = ufl.conditional(is_below(contact.tool.seals, 0.5), suction, covered)
        return where(self._sides.covered, self._L * suction)

    def inflow_through(self, name: str) -> Expr:
        """q = −L p, where a porous tool touches a side that is otherwise sealed"""
        contact, p = self.of[name], self._p
        if not contact.tool.stated.porous:
            return ufl.zero()
        limit = contact.cell_stiffness * contact.depth
        drop = contact.if_pressed(contact.if_bonded(p, ufl.min_value(limit, p)))
        return where(self._sides.sealed, -self._L * drop)

    def force(self, name: str) -> Form:
        """The force of a tool along its direction."""
        return self.of[name].push() * self._rule.contact

    def outflow(self, name: str) -> Form:
        """The fluid that leaves through a porous tool."""
        return -self.inflow_through(name) * self._rule.seepage

    def pressure_and_area(self, psi: Expr) -> tuple[Form, Form]:
        """The normal force and the current area of the tools' facets, each weighted by ψ."""
        pressure = sum(contact.pressure for contact in self.of.values())
        is_touched = ufl.min_value(1, sum(contact.tool.indicator for contact in self.of.values()))
        area = is_touched * deformed_surface(self._f, self._rule.mesh).area
        return pressure * psi * self._rule.contact, area * psi * self._rule.ds(psi)

    def stiffness(self, motion: Expr, phi: Expr) -> Form:
        """The part of the Jacobian that the preconditioner needs for the motion."""
        resistance = sum(contact.resistance(motion) for contact in self.of.values())
        return dot(resistance, phi) * self._rule.contact

    def conductance(self, p: Expr, psi: Expr) -> Form:
        """Likewise for the pressure."""
        drains = self._sides.covered
        for contact in self._sealed():
            drains = drains * (1 - contact.tool.seals * contact.is_pressed)
        for contact in self.of.values():
            if contact.tool.stated.porous:
                # Not +=, which would assign to the Function.
                drains = drains + self._sides.sealed * contact.is_pressed
        return drains * self._L * p * psi * self._rule.seepage

    def checksum(self) -> Form:
        """A number that changes when a node comes to press on a tool, or leaves it."""
        pressed = sum(contact.is_pressed for contact in self.of.values())
        return pressed * (2 + ufl.sin(sum(self._f.x) / self._sides.height)) * self._rule.contact

    def _sealed(self) -> list[Contact]:
        return [contact for contact in self.of.values() if not contact.tool.stated.porous]
