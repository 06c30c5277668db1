"""All species, as one term."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...case.columns import JUMPS, Column, Kind
from ...case.quantities import Key, Unit, non_negative
from .. import lazy_ufl as ufl
from ..lazy_ufl import vanishes
from ..state_fields import StateField
from ..term import Term
from .error_control import MultiplyingSpecies, may_multiply
from .monitor import FrontMonitor, SignMonitor
from .table import Species
from .transport import Transport

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from ...case.unchecked_problem import UncheckedProblem
    from ...fem.spaces import Symbols
    from ...model.model import Model
    from ...solver.nonlinear_system import NonlinearSystem
    from ...solver.stepper import Stepper
    from ..fields import Fields
    from ..rates import Rates
    from ..safeguards import ErrorControl, Monitor, Safeguard


class AllSpecies(Term):
    """The balances of the species `names`. Regions may replace their coefficients."""

    table, section = "species", Species
    keys = {
        "initial": Key(may_use_state=False),
        "diffusion": non_negative(0),
        **dict.fromkeys(["reaction", "taxis", "drift"], Key()),
    }
    is_nonlinear = loads_the_start = False

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.names = {f"species.{name}": name for name in names}  # by field

    @classmethod
    def of(cls, problem: UncheckedProblem) -> list[Term]:
        return [cls(list(problem.species))] if problem.species else []

    def fields(self) -> list[StateField]:
        return list(map(StateField, self.names))

    def columns(self, problem: UncheckedProblem) -> list[Column]:
        columns, at_probes = [], super().columns(problem)
        for field, name in self.names.items():
            total, own = Kind(f"total {name}", Unit(), grows=True), Kind(name, Unit())
            columns.append(Column(f"total.{name}", total, "form", (partial(_total, name),)))
            columns.append(Column(f"min.{name}", own, "extreme", (field, min), JUMPS))
            columns += [column for column in at_probes if column.kind == own]
        return columns

    def in_state(self, field: str, f: Fields) -> Species:
        """Return the coefficients of one species' balance, in the state of these fields."""
        constitutive = self.model.constitutive
        own = {
            key.removeprefix(f"{field}."): constitutive.in_state(value, f)
            for key, value in constitutive.values.items()
            if key.startswith(f"{field}.")
        }
        taxis = {key.removeprefix("taxis."): own.pop(key) for key in list(own) if "." in key}
        return Species(**own, taxis=taxis)

    def initial(self, f: Fields) -> Symbols:
        return {field: self.model.constitutive.values[f"{field}.initial"] for field in self.names}

    def residual(self, f: Fields, test: Symbols, rate: Rates) -> Form:
        meshed, domain, form = self.model.meshed, self.model.domain, ufl.Form([])
        for field, name in self.names.items():
            terms, psi = self.in_state(field, f), test[field]
            transport = Transport(name, terms, psi, rate, self.model.rule)
            form += transport.balance(self._on_vertices(meshed.prescribed_facets(field)))
            is_open = meshed.facets_without_a_condition(field)
            if vanishes(terms.drift) or not is_open.any():
                continue
            inflows = [pair for term in f.terms for pair in term.inflows(f, rate)]
            inflows = [(inflow, ds) for inflow, ds in inflows if not vanishes(inflow)]
            for inflow, ds in inflows:
                form += domain.facet_indicator(is_open) * transport.carried_out(inflow) * ds
            if (drains := meshed.prescribed_facets("p") & is_open).any():
                form += transport.drained_out(self._on_vertices(drains), inflows)
        return form

    def mass_and_diffusion(self, field: str, f: Fields) -> tuple[Expr, Expr]:
        """The reaction is left out, as a root's slope has no bound."""
        return 1 / self.model.coefficients.dt, f.pace * self.in_state(field, f).diffusion

    def safeguard(self, equations: NonlinearSystem) -> Safeguard:
        from .safeguard import KeepsTheSign  # it needs Firedrake

        return KeepsTheSign(self, equations)

    def error_control(self, stepper: Stepper, tolerance: float, notes: dict) -> ErrorControl:
        return MultiplyingSpecies(stepper, tolerance, notes)

    def monitors(self, stepper: Stepper) -> list[Monitor]:
        meshed, diffusions = self.model.meshed, self.model.constitutive.values
        spreading = [
            field for field in self.names if not vanishes(diffusions[f"{field}.diffusion"])
        ]
        invading = [field for field in spreading if may_multiply(meshed, self.names[field])]
        signs: list[Monitor] = [SignMonitor(stepper, field) for field in self.names]
        return signs + [FrontMonitor(stepper, self, field) for field in invading]

    def _on_vertices(self, facets: np.ndarray) -> Expr | None:
        """Return a Function that is 1 at the vertices of some facets, if there are any."""
        if not facets.any():
            return None
        domain = self.model.domain
        on_facets = domain.nodes(domain.vertex_space).sum_on_facets(facets) > 0
        return domain.fixed_function(domain.vertex_space, on_facets)


def _total(name: str, model: Model) -> Form:
    """∫ J z dX, by the lumped rule with which the species is conserved"""
    return model.old.volume_ratio * model.old.species[name] * model.rule.lumped
