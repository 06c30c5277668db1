"""All rigid tools, as one term: their travel, their contact and the balance of their forces."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...case.columns import AREA, DISPLACEMENT, FORCE, OUTFLOW, Column
from ...case.no_fluid import has_fluid
from ...case.quantities import SCALAR, VECTOR
from ...case.sections import degree_of
from ...errors import InputError
from .. import lazy_ufl as ufl
from ..balances import where
from ..flow_conditions import Pressure
from ..scalar_functions import is_below
from ..solid_law import effective_viscosity, step_moduli
from ..state_fields import CONTINUOUS, DG0, LEAST_EXCHANGE, NUMBER, STEP, UPDATED, StateField
from ..term import OnFacets, Term
from .contact import NO_LIMIT, Contacts, Iterate, Penalties, SideFunctions, ToolInUFL
from .monitor import ContactMonitor
from .nodes import ContactNodes
from .shapes import SHAPES, TOUCHING, unit
from .table import (
    ANCHOR,
    BOND,
    DRIVE,
    DRIVES,
    KEYS,
    OF_THE_MACHINE,
    ORIGIN,
    SLIDING_FORCE,
    STIFFNESS,
    TRAVEL,
    Tool,
    check_tools,
    has_unknown_travel,
    sides_of,
    sticks,
)

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from ...case.quantities import Key
    from ...case.sections import Method
    from ...case.stage_info import StageInfo
    from ...case.unchecked_problem import UncheckedProblem
    from ...fem.spaces import Symbols
    from ...mesh.placed_tools import PlacedTool
    from ...model.model import Model
    from ...solver.nonlinear_system import NonlinearSystem
    from ...solver.stepper import Stepper
    from ..fields import Fields
    from ..rates import Rates
    from ..safeguards import Monitor, Safeguard
    from .area import ContactArea

# By method.stiffness: the penalty on the depth, over the stiffness of the cell behind a facet.
_PENALTY = {"tangent": 1e4, "moduli": 1e3}
_DRAINAGE_PENALTY = 1e5  # over that cell's conductance
_RESTING = 1e-10  # the strain under a facet with which a tool without force rests on the tissue
_NOT_SMOOTH = "it has a kink at every node"


class Tools(Term):
    """The tools of a problem. Under a force, or with a compliance, a tip's travel is unknown."""

    table, section, keys = "tools", Tool, KEYS
    is_nonlinear = loads_the_start = False

    def __init__(self, tools: Mapping[str, Tool], method: Method, stage: StageInfo) -> None:
        super().__init__()
        self._stage, self.has_a_kink_at_rest = stage, not all(map(sticks, tools.values()))
        self._tools, self._motion = tools, ("CG", degree_of(method))
        self._has_tangent = method.stiffness == "tangent"
        self.penalties = {"w": _PENALTY[method.stiffness], "p": _DRAINAGE_PENALTY}

    @classmethod
    def of(cls, problem: UncheckedProblem) -> list[Term]:
        return [cls(problem.tools, problem.method, problem.stage)] if problem.tools else []

    @classmethod
    def check(cls, problem: UncheckedProblem) -> None:
        check_tools(problem)

    @classmethod
    def key(cls, name: str, section: Tool) -> Key:
        """An expression may dip below zero, as a record does. `MeshedProblem` checks how far."""
        is_strict = name == "force" and not (sticks(section) or isinstance(section.force, str))
        return SLIDING_FORCE if is_strict else cls.keys[name]

    def fields(self) -> list[StateField]:
        rows = [(name, UPDATED, SCALAR, DG0) for name in [STEP] + [STIFFNESS] * self._has_tangent]
        for name, tool in self._tools.items():
            rows.append(
                (TRAVEL + name, NUMBER if has_unknown_travel(tool) else UPDATED, SCALAR, DG0)
            )
            if tool.compliance is not None:
                rows.append((DRIVE + name, UPDATED, SCALAR, DG0))
            if self._stage.name:
                rows.append((ORIGIN + name, UPDATED, SCALAR, DG0))
            # A stage may make it stick, and must then know where it touches.
            may_change = self._stage.changes(f"tools.{name}.contact")
            if sticks(tool) or may_change:
                rows.append((BOND + name, UPDATED, SCALAR, self._motion))
            if tool.contact == "glued" or may_change:
                rows.append((ANCHOR + name, UPDATED, VECTOR, self._motion))
        return [StateField(*row, is_result=False) for row in rows]

    def columns(self, problem: UncheckedProblem) -> list[Column]:
        drained = [side for side, stated in problem.boundary.items() if stated.pressure is not None]
        columns = []
        for name, tool in self._tools.items():
            force, outflow = (
                (partial(_measured, m, name),) for m in (Contacts.force, Contacts.outflow)
            )
            columns += [
                Column(f"force.{name}", FORCE, "form", force, is_controlled=True),
                Column(f"displacement.{name}", DISPLACEMENT, "number", (self._drive_of(name),)),
                Column(
                    f"area.{name}", AREA, "own", (partial(_area, name),), _NOT_SMOOTH, is_rough=True
                ),
            ]
            if tool.compliance is not None:
                columns.append(Column(f"tip.{name}", DISPLACEMENT, "number", (TRAVEL + name,)))
            # The outflow of a side with a pressure includes that under a porous tool.
            if tool.porous and has_fluid(problem) and set(sides_of(tool)).difference(drained):
                columns.append(Column(f"outflow.{name}", OUTFLOW, "form", outflow, is_rough=True))
        return columns

    def set_up(self, model: Model) -> None:
        super().set_up(model)
        self._drives: dict[str, Expr] = {}
        self._compliances: dict[str, Expr] = {}
        self._in_ufl = {name: self._convert(tool) for name, tool in model.meshed.tools.items()}
        self._sides = self._side_functions()
        self.last_iterate = model.domain.work_function(model.spaces.state)
        self._omega = model.coefficients.real(2 * np.pi * self._stage.highest_frequency)
        limit = model.coefficients.real(NO_LIMIT)
        self.iterate = Iterate(model.spaces.symbols(self.last_iterate), limit)

    def contacts(self, f: Fields) -> Contacts:
        penalties = Penalties(self._modulus(f), self.penalties["w"], self._drainage_penalty(f))
        return Contacts(list(self._in_ufl.values()), self._sides, penalties, f, self.model.rule)

    def initial(self, f: Fields) -> dict[str, OnFacets]:
        """The points that touch at t = 0 are bonded."""
        bonds = {}
        for name, tool in self._in_ufl.items():
            if BOND + name in f.state:
                gap, _ = tool.body.gap(list(f.x), [0] * len(f.x), 0)
                bond = ufl.conditional(gap < TOUCHING * tool.body.extent, 1.0, 0.0)
                bonds[BOND + name] = OnFacets(BOND + name, bond, tool.indicator)
        return bonds

    def take_over(self, places: np.ndarray, before: Model, old_places: np.ndarray) -> None:
        """A displacement that has been set since counts from where the tool now is."""
        slices, stage = self.model.spaces.slices, self._stage
        for name, tool in self._tools.items():
            if name not in before.problem.tools and BOND + name in slices:
                places[slices[BOND + name]] = 0
            drive = slices[self._drive_of(name)]
            if DRIVE + name not in before.spaces.slices:
                places[drive] = places[slices[TRAVEL + name]]
            if not stage.name:
                continue
            key, origin = f"tools.{name}.displacement", slices[ORIGIN + name]
            if tool.displacement is None or stage.is_set_since(key, before.problem.stage):
                places[origin] = places[drive]
            elif stage.is_of_the_case(key):
                places[origin] = 0

    def residual(self, f: Fields, test: Symbols, rate: Rates) -> Form:
        return self.contacts(f).loads(test, self.iterate)

    def constraints(self, f: Fields, rate: Rates) -> dict[str, Form]:
        driven = [name for name, tool in self._tools.items() if has_unknown_travel(tool)]
        return {TRAVEL + name: self._balance(name, f) for name in driven}

    def updates(self, f: Fields, rate: Rates) -> dict[str, Expr | OnFacets]:
        """Each tool's travel and bonds. A jump is retarded as that of a side's displacement is."""
        updates, tangents = {STEP: rate.dt}, self.model.tangents
        if tangents.are_kept:
            updates[STIFFNESS] = tangents.mean_modulus(rate.past[0])
        for name, goal in self._drives.items():
            if self._stage.name:
                updates[ORIGIN + name] = rate.past[0].state[ORIGIN + name]
                goal = goal + updates[ORIGIN + name]
            drive = self._drive_of(name)
            if self._tools[name].force is None:
                lag = (
                    rate.retardation / (rate.dt + rate.retardation) * (goal - rate.start_of(drive))
                )
                updates[drive] = goal - lag
            elif name in self._compliances:
                stated = self._drives[name]
                pushing = stated if sticks(self._tools[name]) else ufl.max_value(stated, 0)
                updates[drive] = f.state[TRAVEL + name] + self._compliances[name] * pushing
        travels = {TRAVEL + name: f.state[TRAVEL + name] for name in self._tools}
        moved = f.replace(state={**rate.past[0].state, **travels, **updates})
        for contact in self.contacts(moved).of.values():
            indicator = contact.tool.indicator
            updates |= {n: OnFacets(n, bond, indicator) for n, bond in contact.bonds().items()}
        return updates

    def inflows(self, f: Fields, rate: Rates) -> list[tuple[Expr, Any]]:
        return [(self.contacts(f).inflow(), self.model.rule.seepage)]

    def outflow_from(self, side: str, f: Fields) -> Form:
        """Where a sealed tool may cover a drained side, the contact imposes the side's pressure."""
        if not (self.model.meshed.covered_facets & self.model.meshed.boundaries[side]).any():
            return ufl.Form([])
        return -f.boundary(side) * self.contacts(f).inflow_beside_tools() * self.model.rule.seepage

    def vertex_results(self, f: Fields, psi: Expr) -> dict[str, tuple[Form, Form]]:
        return {"contact_pressure": self.contacts(f).pressure_and_area(psi)}

    def preconditioner(self, f: Fields, rate: Rates, trial: Symbols, test: Symbols) -> Symbols:
        contacts = self.contacts(f)
        return {
            "w": contacts.stiffness(rate.dt * trial["w"], test["w"]),
            "p": contacts.conductance(trial[CONTINUOUS], test[CONTINUOUS]),
            "checksum": contacts.checksum(),
        }

    def safeguard(self, equations: NonlinearSystem) -> Safeguard:
        from .safeguard import KeepsInContact  # it needs Firedrake

        return KeepsInContact(self, equations)

    def monitors(self, stepper: Stepper) -> list[Monitor]:
        return [ContactMonitor(stepper, ContactNodes(self.model, name)) for name in self._tools]

    def _modulus(self, f: Fields) -> Expr:
        """Return about the most that the cells can have resisted a strain with, up to now.

        The viscosity counts over the time so far. With Δt, a change of step would move the nodes.
        So would a change between stages, and that is why an oscillation counts from the start.
        """
        if not self._has_tangent:
            return _modulus_at_rest(f)
        constitutive = self.model.constitutive  # f may have the viscosity that retards a jump
        mu = sum(constitutive.in_state(constitutive.values[key], f) for key in ("mu1", "mu2"))
        viscous = ufl.conditional(f.t > 0, mu / f.t, 0)
        if self._stage.highest_frequency:
            viscous += mu * self._omega
        return _modulus_at_rest(f) + f.state[STIFFNESS] + viscous

    def _drainage_penalty(self, f: Fields) -> Expr:
        """Under a weak drain, the vertices that it acts on store next to no fluid."""
        h, dt = self._sides.height, f.state[STEP]
        kappa = f.permeability if self.model.problem.laws.permeability else f.material.kappa
        kappa = ufl.tr(kappa * ufl.Identity(f.dimension)) / f.dimension
        storage = h * dt / (dt * effective_viscosity(f.solid, dt) + f.material.rho * h**2)
        conductance = kappa / h + (LEAST_EXCHANGE if self.model.drain.names else 1) * storage
        is_start = is_below(dt, 1e-300)  # no step led to t = 0
        return _DRAINAGE_PENALTY * ufl.conditional(is_start, 0, conductance)

    def _drive_of(self, name: str) -> str:
        """Return the field with the travel of a tool's drive, which is the tip's if it is rigid."""
        return (TRAVEL if self._tools[name].compliance is None else DRIVE) + name

    def _balance(self, name: str, f: Fields) -> Form:
        """Return the equation for a tip's travel s: F = the stated force, or c F = drive − s."""
        if self._tools[name].force is not None:
            factor, goal = 1, self._force(name, f)
        else:
            factor, goal = self._compliances[name], f.state[DRIVE + name] - f.state[TRAVEL + name]
        spread = self._in_ufl[name].indicator / self.model.coefficients.real(
            self._areas(name).sum()
        )
        borne = self.contacts(f).of[name].push(self.iterate)
        return (factor * borne - goal * spread) * self.model.rule.contact

    def _force(self, name: str, f: Fields) -> Expr:
        """Return the stated force. A sliding tool keeps a trace, or it could be anywhere."""
        if sticks(self._tools[name]):
            return self._drives[name]
        least = self.model.coefficients.real(_RESTING * self._areas(name).min())
        return ufl.max_value(self._drives[name], least * _modulus_at_rest(f))

    def _areas(self, name: str) -> np.ndarray:
        return self.model.geometry.true_facet_areas[self.model.meshed.tools[name].facets]

    def _convert(self, tool: PlacedTool) -> ToolInUFL:
        coefficients, stated = self.model.coefficients, tool.stated
        values = coefficients.section(f"tools.{tool.name}", stated)
        self._drives[tool.name] = ufl.zero()
        for key in values.keys() & OF_THE_MACHINE:
            if self.model.rule.varies_within_cells(values[key]):
                raise InputError(f"tools.{tool.name}.{key}: must be the same everywhere.")
        if "compliance" in values:
            self._compliances[tool.name] = values.pop("compliance")
        for key in values.keys() & DRIVES:
            self._drives[tool.name] = values.pop(key)
        tip = list(values.pop("tip"))
        direction = unit(list(values.pop("direction"))[: len(tip)])
        extent, cell_size = map(coefficients.real, (tool.body.extent, tool.body.cell_size))
        body = SHAPES[stated.shape](tip, direction, extent, cell_size, tool.body.follows, **values)
        seals = ufl.as_ufl(1.0)
        if stated.force is not None and not sticks(stated):
            seals = ufl.conditional(is_below(self._drives[tool.name], 1e-300), 0.0, 1.0)
        indicator = self.model.domain.facet_indicator(tool.facets)
        return ToolInUFL(tool.name, stated, body, indicator, seals)

    def _side_functions(self) -> SideFunctions:
        meshed, domain, geometry = self.model.meshed, self.model.domain, self.model.geometry
        covered, prescribed = meshed.covered_facets, meshed.prescribed_facets("p")
        baths = [
            where(indicator, value)
            for condition, value, indicator in self.model.sides.applied
            if isinstance(condition, Pressure) and (condition.facets & covered).any()
        ]
        is_free = ~np.isin(np.arange(len(geometry.points)), geometry.facets[prescribed])
        return SideFunctions(
            height=domain.facet_indicator(geometry.facet_heights),
            covered=domain.facet_indicator(covered),
            bath=sum(baths, ufl.zero()),
            sealed=domain.facet_indicator(~(covered | prescribed)),
            free=domain.fixed_function(domain.vertex_space, is_free),
        )


def _modulus_at_rest(f: Fields) -> Expr:
    """The confined modulus before any branch relaxes, and with all fibres."""
    return step_moduli(f.solid, 0).confined + sum(fibres.modulus for fibres in f.fibres)


def _contacts(model: Model) -> Contacts:
    (tools,) = (term for term in model.terms if isinstance(term, Tools))
    return tools.contacts(model.old)


def _measured(method: Callable[[Contacts, str], Form], name: str, model: Model) -> Form:
    return method(_contacts(model), name)


def _area(name: str, model: Model) -> ContactArea:
    from .area import ContactArea  # it needs Firedrake

    return ContactArea(model, _contacts(model).of[name])
