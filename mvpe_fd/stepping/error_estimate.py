"""Estimates the error of a step, by how far its result lies off the curve of the last few."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from ..case.columns import OUTFLOW
from ..case.output_times import first_step
from ..case.sections import order_of
from ..case.solid_laws import has_hyperelastic_law
from ..fem.assembly import temporarily
from ..model.measures import measure_of
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..parallel import from_all, largest, least, total
from ..physics.boundary_condition import BoundaryCondition
from ..physics.solid_law import step_moduli, viscosity
from ..physics.state_fields import UPDATED
from ..solver.stepper import Stepper, local_tolerance

_NOISE = 1e-12  # errors under this fraction of the largest field, as a strain, are round-off
_AT_REST = 1e-6  # of the stress: the pressure that an equilibrium may leave


class ErrorEstimator:
    """Compares each field's error with its range so far, which `bounds` holds.

    Errors in u and ε add up over the steps, so each step gets a part of the tolerance. An error in
    w counts as the distance that inertia carries it. The pressure and the reactions follow from
    rates, so their error is about their second difference. That is also the error of interpolating
    a field between two steps. u and further fields, such as species, are judged at their worst
    node, and others on average. The forces of moving sides and the terms' controlled columns are
    judged too, since they are what a machine reads.
    """

    def __init__(self, stepper: Stepper, bounds: dict[str, list[float]]) -> None:
        model, solver_tolerance = stepper.model, stepper.newton.tolerance
        self._model, self.bounds, time = model, dict(bounds), model.problem.time
        self._further = model.spaces.in_block
        updated = [n for n, f in model.spaces.fields.items() if f.role == UPDATED and f.is_result]
        self._shapes = list(dict.fromkeys(["u", "strain", *model.spaces.eliminated, *updated]))
        # A law in F has the round-off of a large strain, even at rest.
        self._least_strain = 0.1 if has_hyperelastic_law(model.problem) else 0.0
        self._forces = ["p", "force"] if model.meshed.constrained.any() else ["p"]
        columns = model.meshed.columns.items()
        self._columns = {name: measure_of(model, c) for name, c in columns if c.is_controlled}
        self._outflows = [name for name, column in columns if column.kind == OUTFLOW]
        self._measured: deque[tuple[np.ndarray, dict[str, float]]] = deque(maxlen=6)
        self._grips = {f"force of {c.key}": _mean_on(model, c) for c in model.meshed.moving_grips}
        self._forces += [*self._columns, *self._grips]
        self._columns["volume"] = measure_of(model, model.meshed.columns["volume"])
        self._is_constrained = stepper.equations.constrained[model.spaces.slices["w"]]
        self._least_tolerance = 3 * solver_tolerance
        self.shorten_steps(1.0)
        self._first_local = self._local
        controls = (term.error_control(stepper, self._local, bounds) for term in model.terms)
        self._controls = [control for control in controls if control]
        self._noise = 10 * solver_tolerance
        solid, length = model.samples.material(first_step(time)), model.geometry.extent
        viscous, inertia = viscosity(solid), solid.rho * length**2
        modulus = step_moduli(solid, 0).confined + viscous / time.end
        # The size of each field at a strain of 1, and how long inertia keeps a velocity going.
        self._per_strain = dict.fromkeys(self._shapes, 1.0) | {"u": length}
        self._per_strain["p"] = least(model.comm, modulus)
        node_area = model.geometry.true_volumes.mean() / model.geometry.diameters.mean()
        self._force_per_strain = largest(model.comm, modulus) * node_area
        braking = viscous + np.sqrt(inertia * modulus)
        self._coasting = min(time.end, largest(model.comm, inertia / np.maximum(braking, 1e-300)))

    def shorten_steps(self, factor: float) -> None:
        """Set the tolerances for steps that are so many times shorter than usual."""
        time = self._model.problem.time
        local = local_tolerance(time) / factor ** (order_of(time) + 1)
        self._local = max(local, self._least_tolerance)
        self._tolerance = max(time.tolerance or 0, self._local)

    def widen(self, level: TimeLevel, with_forces: bool = True) -> None:
        """Widen the fields' ranges to take in a state; the pressure's only `with_forces`."""
        names = [*self._shapes, *self._further, *(self._forces if with_forces else [])]
        fields = [self._values(name, level) for name in names]
        own = [(values.min(initial=np.inf), values.max(initial=-np.inf)) for values in fields]
        for name, extremes in zip(names, np.hstack(from_all(self._model.comm, own)), strict=True):
            finite = [*extremes[np.isfinite(extremes)].tolist(), *self.bounds.get(name, [])]
            self.bounds[name] = [min(finite), max(finite)]
        for name in self._further:
            self.bounds.setdefault(f"first {name}", self.bounds[name])

    def accept(self, level: TimeLevel) -> None:
        for control in self._controls:
            self.bounds |= control.accept(level)

    def stretch(self, levels: Sequence[TimeLevel], step: Step) -> float:
        """Return the factor by which the step to the last level could have been longer."""
        allowed = {name: self._allowed_in_further(name, levels[-1]) for name in self._further}
        if self._coasting:
            allowed["w"] = self._allowed("u", self._local) / self._coasting
        truncation = min(
            self._truncation(levels, step, allowed), self.stretch_of_shape(levels, step)
        )
        bends = [self._bend(name, levels, step.length**2 / 4) for name in ("u", *self._further)]
        return min(truncation, *bends)

    def stretch_of_shape(self, levels: Sequence[TimeLevel], step: Step) -> float:
        """Do as `stretch`, for the displacement and the strain alone."""
        allowed = {name: self._allowed(name, 3 * self._local) for name in self._shapes}
        allowed["u"] = self._allowed("u", self._local)
        # A body may grow far beyond its size, and its relative errors stay.
        allowed["volume"] = self._local * abs(self._row(levels[-1])["volume"])
        return self._truncation(levels, step, allowed)

    def stretch_of_forces(self, levels: Sequence[TimeLevel], step: Step) -> float:
        """Do as `stretch`, for the pressure and the reactions."""
        # Forces of inertia follow from the rate of a rate, and have a larger error.
        weight = step.length**2 * (2 if step.lag else 1 / 2)
        return min(self._bend(name, levels, weight) for name in self._forces)

    def stretch_of_first(self, levels: Sequence[TimeLevel], step: Step) -> float:
        """Do as `stretch` for the first of two equal steps, in which a fast change may hide."""
        names = [*self._shapes, *self._further, *self._forces]
        return min(self._bend(name, levels, 2 * step.length**2) for name in names)

    def rest(self, levels: Sequence[TimeLevel], step: Step) -> float:
        """Return the tolerance over how much the tissue changes in the last two of three levels."""
        first, second, third = levels
        moved = self._norm("u", self._values("u", third) - self._values("u", first))
        margins = [self._allowed("u", self._tolerance) / (moved or 1e-300)]
        if not step.lag:  # the second level's pressure then makes up for the first's velocity
            change = self._norm("p", self._values("p", third) - self._values("p", second))
            stress = self._tolerance * self._per_strain["p"] * np.ptp(self.bounds["strain"])
            margins.append(max(self._allowed("p", self._tolerance), stress) / (change or 1e-300))
        return min(margins)

    def _truncation(
        self, levels: Sequence[TimeLevel], step: Step, allowed: dict[str, float]
    ) -> float:
        """Return the stretch that the formula's own error allows in these fields."""
        order = 2 if step.ratio else 1
        span = step.length + (step.length / step.ratio if step.ratio else 0)
        weight = step.dt * step.length * (span if step.ratio else 1)
        margins = [math.inf]
        for name, limit in allowed.items():
            error = weight * self._divided_difference(name, levels[-order - 2 :])
            margins.append(self._margin(name, error, limit))
            controls = (control for control in self._controls if name in control.fields)
            stricter = self._local / self._first_local
            margins += [stricter * own.margin(name, levels[-1], error, step) for own in controls]
        return min(margins) ** (1 / (order + 1))

    def _bend(self, name: str, levels: Sequence[TimeLevel], weight: float) -> float:
        """Return the stretch that keeps `weight` × a second difference within the tolerance."""
        error = weight * self._divided_difference(name, levels[-3:])
        allowed = self._allowed(name, self._tolerance)
        if name in self._outflows:
            allowed = self._allowed_in_outflow(name, levels[-1].t - levels[-2].t)
        return self._margin(name, error, allowed) ** 0.5

    def _allowed_in_outflow(self, name: str, dt: float) -> float:
        """Return a share of its range or of the body's mean rate of strain, or its round-off."""
        model, strain = self._model, self._largest_strain()
        volume, end = model.geometry.true_volumes.sum(), model.problem.time.end
        noise = max(self._noise * strain, _NOISE * self._least_strain) * volume / dt
        minor = 0.2 * np.ptp(self.bounds["u"]) / model.geometry.extent * volume / end
        return max(self._tolerance * max(np.ptp(self.bounds[name]), minor), noise)

    def _largest_strain(self) -> float:
        return max(
            np.abs(self.bounds[name]).max() / unit for name, unit in self._per_strain.items()
        )

    def _divided_difference(self, name: str, levels: Sequence[TimeLevel]) -> np.ndarray:
        times, latest = [level.t for level in levels], self._values(name, levels[-1])
        factors = [1 / math.prod(a - b for b in times if b != a) for a in times]
        return np.array(factors) @ [self._values(name, level) - latest for level in levels]

    def _margin(self, name: str, error: np.ndarray, allowed: float) -> float:
        size = self._norm(name, error)
        return allowed / size if size else math.inf

    def _norm(self, name: str, error: np.ndarray) -> float:
        if name == "u" or name in self._further or name in self._grips:
            return largest(self._model.comm, abs(error))
        squares, count = total(self._model.comm, np.array([error @ error, len(error)]))
        return math.sqrt(squares / count)

    def _allowed_in_further(self, name: str, level: TimeLevel) -> float:
        """Return the allowed error. It is small while the field is, as both may grow."""
        (low, high), seed = self.bounds[name], max(map(abs, self.bounds[f"first {name}"]))
        size, span = self._size(name, level), high - low
        if seed:
            span = min(span, max(size, seed))
        return max(self._local * span, self._noise * size)

    def _allowed(self, name: str, tolerance: float) -> float:
        """Return a share of a field's range, or else the size of its round-off."""
        low, high = self.bounds[name]
        strain = self._largest_strain()
        if name in self._further:
            noise = self._noise * max(-low, high)
        elif name == "force" or name in self._columns or name in self._grips:
            # Newton's method does not converge a force to its own size.
            noise = max(self._noise * strain, _NOISE * self._least_strain) * self._force_per_strain
        elif name == "p" and self._model.problem.stage.name:  # which may be at rest under a load
            noise = _AT_REST * max(strain, 1e-6 * self._least_strain) * self._per_strain[name]
        else:
            noise = _NOISE * max(strain, self._least_strain) * self._per_strain[name]
        return max(tolerance * (high - low), noise)

    def _size(self, name: str, level: TimeLevel) -> float:
        return largest(self._model.comm, abs(self._values(name, level)))

    def _values(self, name: str, level: TimeLevel) -> np.ndarray:
        if name in self._columns:
            return np.array([self._row(level)[name]])
        if name in self._grips:  # per node, to have the round-off of one
            forces = self._model.spaces.at_nodes("force", level.state)
            return total(self._model.comm, (self._grips[name] * forces).sum(axis=0))
        values = level.state[self._model.spaces.slices[name]]
        return values[self._is_constrained] if name == "force" else values

    def _row(self, level: TimeLevel) -> dict[str, float]:
        """Return the controlled columns. The workspace is left as it is."""
        for state, row in self._measured:
            if state is level.state:
                return row
        work, clock = self._model.work, self._model.coefficients
        now = float(clock.t.dat.data_ro[0])
        with temporarily({work.state: level.state}):
            work.load(level)
            row = {name: measure(level) for name, measure in self._columns.items()}
        clock.set_time(now)
        self._measured.append((level.state, row))
        return row


def _mean_on(model: Model, grip: BoundaryCondition) -> np.ndarray:
    """Return this rank's weights for the mean of the nodal forces that a grip exerts."""
    on_side = model.spaces.nodes("w").sum_on_facets(1.0 * grip.facets) > 0
    axes = np.isin(range(model.geometry.dimension), grip.prescribed(model.geometry.dimension))
    return np.outer(on_side[model.domain.ids(model.spaces["w"])], axes) / on_side.sum()
