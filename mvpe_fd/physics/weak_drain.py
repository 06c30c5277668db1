"""Lets the pressure jump at drains and between materials. See docs/explanation/stabilisation.md."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from ufl import dot, grad, inner

from ..fem.corners import edge_spread, linear_product
from .balances import where
from .solid_law import effective_viscosity
from .state_fields import BROKEN_PRESSURE, CONTINUOUS, INNER, LEAST_EXCHANGE, UPDATED, StateField
from .term import Term

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from ..fem.spaces import Symbols
    from ..mesh.meshed_problem import MeshedProblem
    from ..model.model import Model
    from .fields import Fields
    from .rates import Rates

# The conductance between a facet and the cell behind it, in units of κ/h. In 1D, that is Nitsche's
# method with the penalty 4 κ/h, of which Darcy's term in the cell supplies one part.
EXCHANGE = 3


class WeakDrain(Term):
    """Gives each material a pressure of its own at the vertices of drains and interfaces.

    The field "p" stays continuous: sides prescribe it, and it drives the Darcy flow. The solid
    bears the inner pressure, and swells by it. Fluid passes between the two as κ allows. Without
    inner fields, as under a strong drain, they are the same, and the term does nothing.
    """

    is_nonlinear = False

    def __init__(self, meshed: MeshedProblem) -> None:
        super().__init__()
        count = meshed.interfaces.count if meshed.drains_weakly else 0
        self.names = [f"p.inner.{colour}" for colour in range(count)]

    def fields(self) -> list[StateField]:
        broken = StateField(BROKEN_PRESSURE, UPDATED, element=("DG", 1), is_result=False)
        inner = [StateField(name, INNER, is_result=False) for name in self.names]
        return inner + [broken] * (len(self.names) > 1)

    def set_up(self, model: Model) -> None:
        super().set_up(model)
        if not self.names:
            return
        interfaces, domain = model.meshed.interfaces, model.domain

        def on_vertices(mask: np.ndarray) -> Expr:
            return domain.fixed_function(domain.vertex_space, mask)

        self._colours = [
            domain.cell_indicator(interfaces.colours == colour) for colour in range(len(self.names))
        ]
        self._has_side = dict(zip(self.names, map(on_vertices, interfaces.sides.T), strict=True))
        self._is_continuous = on_vertices(~interfaces.vertices)
        self._is_between = on_vertices(interfaces.vertices & ~interfaces.is_open)
        self._inverse_heights = domain.fixed_function(
            fd.TensorFunctionSpace(domain.mesh, "DG", 0), interfaces.inverse_heights()
        )

    def in_cells(self, symbols: Symbols) -> Expr:
        """Return the pressure within the cells, from a state or from test functions."""
        if not self.names:
            return symbols["p"]
        inner = [symbols[name] for name in self.names]
        own = inner[0] if len(inner) == 1 else sum(map(ufl.dot, self._colours, inner))
        return own + linear_product(self._is_continuous, symbols["p"], self.model.domain.mesh)

    def arguments(self, symbols: Symbols) -> Symbols:
        """Return test or trial functions in which "p" is that of the pressure within the cells."""
        return {**symbols, "p": self.in_cells(symbols), CONTINUOUS: symbols["p"]}

    def initial(self, f: Fields) -> Symbols:
        pressure = self.model.initial.get("pressure")
        return (
            {} if pressure is None else {n: where(self._has_side[n], pressure) for n in self.names}
        )

    def take_over(self, places: np.ndarray, before: Model, old_places: np.ndarray) -> None:
        """Where a stage opens a drain, the inner pressure starts as the continuous one."""
        spaces, vertices = self.model.spaces, self.model.domain.ids(self.model.spaces["p"])
        for colour, name in enumerate(self.names):
            own, is_used = places[spaces.slices[name]], self.model.meshed.interfaces.sides[vertices]
            was_used = (
                name in before.drain.names and before.meshed.interfaces.sides[vertices, colour]
            )
            continuous = old_places[before.spaces.slices["p"]]
            own[:] = is_used[:, colour] * np.where(was_used, own, continuous)

    def unused(self, test: Symbols) -> Form:
        """Return a form that is positive in the rows of the inner fields that no cell uses."""
        rows = (ufl.conditional(self._has_side[n] < 0.5, 1.0, 0.0) * test[n] for n in self.names)
        return sum(rows) * self.model.rule.at_nodes(1) if self.names else ufl.Form([])

    def residual(self, f: Fields, test: Symbols, rate: Rates) -> Form | None:
        if not self.names:
            return None
        return self._exchange(f, rate, f.pressure - f.state["p"], test["p"] - test[CONTINUOUS])

    def derived(self, f: Fields, rate: Rates, again: Callable[[Symbols], Fields]) -> Symbols:
        """The results have the inner pressures between materials, but on a drain its own."""
        if BROKEN_PRESSURE not in f.state:
            return {}
        p = f.state["p"]
        return {BROKEN_PRESSURE: p + self._is_between * (f.pressure - p)}

    def preconditioner(self, f: Fields, rate: Rates, trial: Symbols, test: Symbols) -> Symbols:
        if not self.names:
            return {}
        jumps = (own["p"] - own[CONTINUOUS] for own in (trial, test))
        return {"p": self._exchange(f, rate, *jumps)}

    def _exchange(self, f: Fields, rate: Rates, jump: Expr, jump_of_psi: Expr) -> Form:
        """∫ 3 (n·κn)/h [p] [ψ] da, on the deformed facets, lumped onto their vertices

        The jumps are zero at a cell's other corners, so this is an integral over the cell.
        """
        mesh, size = self.model.domain.mesh, len(f.x)
        to_the_present = ufl.as_matrix([[*f.grad(x)] for x in f.x]).T  # F⁻ᵀ
        normals = to_the_present * self._inverse_heights * to_the_present.T
        conductance = inner(f.permeability * ufl.Identity(f.dimension), normals)
        storage = 1 / effective_viscosity(f.solid, rate.dt)
        over_corners = (size + 1) * jump * jump_of_psi
        over_corners += dot(grad(jump), edge_spread(mesh) * grad(jump_of_psi)) / (size + 1)
        exchange = EXCHANGE * conductance + LEAST_EXCHANGE * storage
        return f.volume_ratio * exchange * over_corners * self.model.rule.at_centres
