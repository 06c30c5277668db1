"""A problem's rigid tools as UFL: their shapes, their travel, and the balance of their forces."""

from collections.abc import Sequence
from operator import itemgetter

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...errors import InputError
from ...fem.assembly import set_values
from ...fem.domain import Domain
from ...fem.quadrature import Quadrature, varies_within_cells
from ...fem.spaces import Spaces, Symbols
from ...mesh.meshed_problem import MeshedProblem
from ...mesh.placed_tools import TOUCHING, PlacedTool
from ...model.coefficients import Coefficients
from ..balances import BoundaryTerm, Past, where
from ..fields import Fields
from ..flow_conditions import Pressure
from ..scalar_functions import is_below
from ..state_fields import BOND, STEP, TRAVEL
from .contact import Contacts, Iterate, Sides, ToolTerm, modulus
from .shapes import SHAPES, unit
from .table import DRIVES, sticks

_NO_LIMIT = 1e100
_RESTING = 1e-10  # the strain under a facet with which a tool without force rests on the tissue


class Tools:
    """Makes the `Contacts` of any state.

    `unknowns` has a Real-space Function for the travel of each tool that a force drives.
    """

    def __init__(
        self,
        meshed: MeshedProblem,
        domain: Domain,
        spaces: Spaces,
        coefficients: Coefficients,
        rule: Quadrature,
        boundary_terms: Sequence[BoundaryTerm],
    ) -> None:
        self._meshed, self._domain = meshed, domain
        self._coefficients, self._rule = coefficients, rule
        self._drives: dict[str, Expr] = {}
        self._terms = [self._term(tool) for tool in meshed.tools.values()]
        self._sides = self._shared_functions(boundary_terms)
        driven = [term.name for term in self._terms if term.stated.force is not None]
        self.unknowns = {name: coefficients.real(0.0) for name in driven}
        self._last = fd.Function(spaces.state)
        domain.fixed_functions.append(self._last)  # so that it is not taken for a user's input
        self.iterate = Iterate(spaces.symbols(self._last), limit=coefficients.real(_NO_LIMIT))

    def linearise_at(self, state: np.ndarray | None) -> None:
        """Give the forms Newton's `Iterate`. With None, they and their derivatives are exact."""
        self.iterate.limit.dat.data[0] = _NO_LIMIT if state is None else 1.0
        if state is not None:
            set_values(self._last, state)

    def contacts(self, f: Fields, state: Symbols) -> Contacts:
        return Contacts(self._terms, self._sides, f, state, self._rule)

    def moved(self, past: Past, easing: Expr) -> Symbols:
        """Return each tool's travel after a step, and the step's length.

        A jump is eased in as that of a prescribed displacement is.
        """
        dt = self._coefficients.dt
        moved = {STEP: dt}
        for name, goal in self._drives.items():
            lag = easing / (dt + easing) * (goal - past(itemgetter(TRAVEL + name)))
            moved[TRAVEL + name] = self.unknowns.get(name, goal - lag)
        return moved

    def first_bonds(self, f: Fields) -> Symbols:
        """Return the bonds of the points that touch at t = 0."""
        bonds = {}
        for term in self._terms:
            if sticks(term.stated):
                gap, _ = term.body.gap(list(f.x), [0] * len(f.x), 0)
                touches = gap < TOUCHING * term.body.extent
                bonds[BOND + term.name] = ufl.conditional(touches, 1.0, 0.0)
        return bonds

    def balance(self, name: str, contacts: Contacts, f: Fields) -> Form:
        """Return the force that the tissue bears, less the force that drives the tool."""
        geometry, real = self._meshed.geometry, self._coefficients.real
        areas = geometry.true_facet_areas[self._meshed.tools[name].facets]
        force, tool = self._drives[name], contacts.of[name].tool
        if not sticks(tool.stated):  # without any force, it could be anywhere
            force = ufl.max_value(force, real(_RESTING * areas.min()) * modulus(f))
        spread = tool.indicator * force / real(areas.sum())
        return contacts.force(name, self.iterate) - spread * self._rule.contact

    def _term(self, tool: PlacedTool) -> ToolTerm:
        coefficients, stated = self._coefficients, tool.stated
        values = coefficients.section(f"tools.{tool.name}", stated)
        self._drives[tool.name] = ufl.zero()
        for key in values.keys() & DRIVES:
            self._drives[tool.name] = drive = values.pop(key)
            if varies_within_cells(drive):
                raise InputError(f"tools.{tool.name}.{key}: must be the same everywhere.")
        tip = list(values.pop("tip"))
        direction = unit(list(values.pop("direction"))[: len(tip)])
        sizes = map(coefficients.real, (tool.body.extent, tool.body.cell_size))
        body = SHAPES[stated.shape](tip, direction, *sizes, **values)
        seals = ufl.as_ufl(1.0)
        if stated.force is not None and not sticks(stated):
            seals = ufl.conditional(is_below(self._drives[tool.name], 1e-300), 0.0, 1.0)
        return ToolTerm(tool.name, stated, body, self._domain.facet_indicator(tool.facets), seals)

    def _shared_functions(self, boundary_terms: Sequence[BoundaryTerm]) -> Sides:
        meshed, domain, geometry = self._meshed, self._domain, self._meshed.geometry
        covered, prescribed = meshed.covered_facets, meshed.prescribed_facets("p")
        baths = [
            where(term.indicator, term.value)
            for term in boundary_terms
            if isinstance(term.condition, Pressure) and (term.condition.facets & covered).any()
        ]
        is_free = ~np.isin(np.arange(len(geometry.points)), geometry.facets[prescribed])
        return Sides(
            height=domain.facet_indicator(geometry.facet_heights),
            covered=domain.facet_indicator(covered),
            bath=sum(baths, ufl.zero()),
            sealed=domain.facet_indicator(~(covered | prescribed)),
            free=domain.fixed_function(domain.vertex_space, is_free),
        )
