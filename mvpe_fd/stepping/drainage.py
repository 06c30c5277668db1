"""Estimates the error that cells leave where they are thicker than the layer that has drained.

They then let out too little fluid, or too much. The error in the forces is the work that the
pressure does on that fluid, over the work of all stresses.
"""

import math
from functools import cached_property

import numpy as np
import ufl

from ..case.sections import Box
from ..errors import point_text
from ..fem.assembly import Scalar, set_values
from ..fem.cell_values import CellTable, CellValues
from ..mesh.meshed_problem import MeshedProblem
from ..model.workspace import Step, TimeLevel
from ..parallel import average, from_all, spread, total
from ..physics.solid_law import effective_viscosity, viscosity
from ..physics.weak_drain import EXCHANGE
from ..solver.stepper import Stepper

_SPOILT = 0.02  # the relative error in forces and volumes that is warned of
# An error in the outflows alone is warned of from this size, unless they do next to no work.
_SPOILT_OUTFLOW, _NO_WORK = 0.1, 1e-3
_RESOLVED = 1 / 4  # the height of a cell that resolves a layer, over the layer's thickness


class DrainageMonitor:
    """Follows the work that is missed, and the whole work, and compares their peaks."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._model = stepper, stepper.model
        self._missed, self._work, self._t, self._advice = 0.0, 0.0, 0.0, ""

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        missed = self._missed_work(step, before, after)
        if step.is_sudden:  # its pressure may be an impulse
            return
        if missed > self._missed:
            self._missed, self._t, self._advice = missed, after.t, self._cure()
        if self._missed > self._least_share() * self._work:
            self._work = max(self._work, self._whole_work(after))

    def finish(self) -> None:
        at_rest = 1e-24 * self._model.geometry.true_volumes.sum() * self._modulus
        has_a_cure = "beta" in self._stepper.warnings.topics
        if has_a_cure or self._work <= at_rest or self._missed <= self._least_share() * self._work:
            return
        self._stepper.warnings("drainage", f"{self._error()}. {self._advice}")

    def _error(self) -> str:
        return self._error_of_forces()

    def _error_of_forces(self) -> str:
        size = self._size(self._missed / self._work)
        return f"Around t = {self._t:g}, forces or changes of volume are off by {size}"

    def _least_share(self) -> float:
        """Return the share of the work that is worth a warning."""
        return _SPOILT

    def _size(self, share: float) -> str:
        factor = float(f"{1 + share:.2g}")
        if share < 0.5:
            return f"about {share:.0%} of their peak"
        return f"a factor of about {factor:g}"

    def _missed_work(self, step: Step, before: TimeLevel, after: TimeLevel) -> float:
        raise NotImplementedError

    def _cure(self) -> str:
        raise NotImplementedError

    @property
    def _modulus(self) -> float:
        model = self._model
        return average(model.comm, self._stepper.scaling.cells["mu_eff"]) / model.problem.time.end

    def _whole_work(self, level: TimeLevel) -> float:
        """∫ |σ:e| dX + |∫ p (J − 1) dX|, with the whole strain e, and p from that on the drains"""
        model, integral = self._model, self._stepper.deformation.integral
        model.work.load(level)
        cells, vertices = self._cells(), model.domain.ids(model.spaces["p"])
        drains = model.meshed.interfaces.is_open
        drains = drains[vertices] | ~drains.any()
        ambient = average(model.comm, level.state[model.spaces.slices["p"]][drains])
        of_the_fluid = integral((cells["p"] - ambient) * (cells["J"] - 1))
        return integral(abs(cells["σ:e"])) + abs(of_the_fluid)

    @cached_property
    def _cells(self) -> CellTable:
        f = self._model.old
        F = f.deformation_gradient
        strain = (ufl.Identity(f.dimension) - ufl.inv(F * F.T)) / 2
        values = {"σ:e": ufl.inner(f.stress, strain), "p": f.pressure, "J": f.volume_ratio}
        return CellTable(self._model.domain, values)


class ThinLayers(DrainageMonitor):
    """For a weak drain. It compares each cell's outflow with that of a half-space.

    If fluid has left at its present rate for a time t, a layer of the thickness ℓ = √(κ μ_eff(t))
    has drained. A cell of height h ≫ ℓ lets out 4 κ p t/h, where a half-space loses 2/√π × κ p t/ℓ.
    A thinner cell lets out up to a tenth too much: h²/(12 ℓ²), by the trapezoidal rule's error.
    """

    def __init__(self, stepper: Stepper) -> None:
        super().__init__(stepper)
        model, meshed, interfaces = self._model, self._model.meshed, self._model.meshed.interfaces
        self._beside = np.flatnonzero(interfaces.facets[model.domain.own_cells].any(axis=1))
        self._ids, dimension = model.domain.own_cells[self._beside], model.geometry.dimension
        slopes = interfaces.inward_slopes(self._ids)
        self._heights = np.einsum("cki,cki->c", slopes, slopes) ** -0.5
        self._inwards = slopes.sum(axis=1) * self._heights[:, None]
        self._areas = dimension * model.geometry.true_volumes[self._ids] / self._heights
        jump = model.old.pressure - model.old.state["p"]
        self._jumps = CellValues(model.domain, (1 + 1 / dimension) * jump)  # its mean on the facet
        self._impulses = np.zeros(len(self._ids))  # ∫ ∂p/∂n dt, since that last changed its sign
        self._is_at_a_side = np.isin(self._ids, model.geometry.facet_owners[0][meshed.open_facets])
        self._outflows = np.zeros(2)  # the peaks of the error in the fluid that has left, and of it

    def _missed_work(self, step: Step, before: TimeLevel, after: TimeLevel) -> float:
        model, h, slopes = self._model, self._heights, self._slopes(after)
        self._impulses = self._impulses * (slopes * self._impulses > 0) + step.length * slopes
        layers, stored = self._drained_layers(step, slopes)
        # The pressure behind the layer is its slope times this length, in the cells and in truth.
        in_cells, in_truth = h / (EXCHANGE + 1), layers * math.sqrt(math.pi) / 2
        errors = np.maximum(in_cells / in_truth - 1, (h / layers).clip(max=1.1) ** 2 / 12)
        highest = spread(model.comm, after.state[model.spaces.slices["p"]][:, None])
        pressures = np.maximum(abs(slopes) * in_cells, (abs(slopes) * in_truth).clip(max=highest))
        volumes = self._areas * self._in_cells("least kappa") * abs(self._impulses)
        self._shares = errors * stored * volumes * pressures
        self._layers = np.minimum(layers, 1.2 * pressures / abs(slopes).clip(min=1e-300))
        left = volumes * self._is_at_a_side
        sums = total(model.comm, np.array([self._shares.sum(), errors @ left, left.sum()]))
        self._outflows = np.maximum(self._outflows, sums[1:])
        return float(sums[0])

    def _drained_layers(self, step: Step, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return their thickness, and the share of their loss that leaky vessels do not replace."""
        ages = (self._impulses / np.where(slopes != 0, slopes, np.inf)).clip(min=step.length)
        resistance = self._resistance(step, ages).clip(min=0)  # a negative α can make it negative
        stored = 1 / (1 + self._in_cells("leak") * resistance)
        return np.sqrt(self._in_cells("least kappa") * resistance * stored).clip(min=1e-100), stored

    def _in_cells(self, name: str) -> np.ndarray:
        return self._stepper.scaling.cells[name][self._beside]

    @property
    def _error_of_outflows(self) -> float:
        return self._outflows[0] / (self._outflows[1] or math.inf)

    def _least_share(self) -> float:
        return _NO_WORK if self._error_of_outflows > _SPOILT_OUTFLOW else _SPOILT

    def _error(self) -> str:
        if self._missed > _SPOILT * self._work:
            return self._error_of_forces()
        return f"Outflows and the loss of volume are off by {self._size(self._error_of_outflows)}"

    def _slopes(self, level: TimeLevel) -> np.ndarray:
        """Return the outflow per area and κ."""
        self._model.work.load(level)
        gradients = self._stepper.deformation.gradient("p", level)[self._beside]
        exchange = EXCHANGE * self._jumps()[self._beside] / self._heights
        return exchange + (gradients * self._inwards).sum(axis=1)

    def _resistance(self, step: Step, ages: np.ndarray) -> np.ndarray:
        """Return μ_eff over longer times than the step, with the stiffness that the step met."""
        cells, solid = self._stepper.scaling.cells, self._model.samples.material(step.t)
        times = np.full(len(cells["stiffest"]), step.dt)
        times[self._beside] = ages
        later, now = (effective_viscosity(solid, t) - viscosity(solid) for t in (times, step.dt))
        elastic = (cells["stiffest"] - cells["viscosity"]).clip(min=0)
        return (viscosity(solid) + elastic * later / now.clip(min=1e-300))[self._beside]

    def _cure(self) -> str:
        own = zip(self._shares, self._ids, self._layers, self._heights, strict=True)
        worst = max(own, default=(0.0, 0, 0.0, 0.0))
        _, cell, layer, height = max(from_all(self._model.comm, worst))
        meshed, wanted = self._model.meshed, min(_RESOLVED * layer, height / 2)
        return (
            f"The cells are {height:.2g} thick at {point_text(meshed.geometry.centres[cell])}, too "
            f"coarse for the layer of {layer:.2g} that has drained there. Grade the mesh, down to "
            f"cells of {wanted:.2g} there{_grading(meshed, cell, wanted)}."
        )


class DrainedHalfCells(DrainageMonitor):
    """For a strong drain, through which the stabilisation lets half a cell drain at once."""

    def __init__(self, stepper: Stepper) -> None:
        super().__init__(stepper)
        model, f = self._model, self._model.forms.new
        is_behind = model.meshed.interfaces.is_open[model.geometry.cells].any(axis=1)
        behind = model.domain.cell_indicator(is_behind)
        test = {"p": behind * (model.old.pressure + f.pressure) / 2, "w": ufl.zero(len(f.x))}
        self._power = Scalar(model.stabilisation.residual(f, test, model.forms.rate))
        self._stored = 0.0

    def _missed_work(self, step: Step, before: TimeLevel, after: TimeLevel) -> float:
        """In a thin layer, that is four times the energy that the term stores in those cells."""
        work = self._model.work
        work.load_past((before,))
        work.load_step(step._replace(ratio=0.0))
        set_values(work.unknown, after.state[self._model.spaces.solved])
        self._stored += step.length * self._power()
        return 4 * abs(self._stored)

    def _cure(self) -> str:
        return (
            "The cells on the drained sides are too thick, so the stabilisation lets fluid out. "
            'Use beta = "auto" with method.drain = "weak", or grade the mesh towards those sides.'
        )


def _grading(meshed: MeshedProblem, cell: int, height: float) -> str:
    """Return keys that give a box such cells at the drained side of a cell, and none coarser."""
    box, geometry = meshed.problem.mesh, meshed.geometry
    has_lines = meshed.interfaces.count > 1 or any(t.stated.radius for t in meshed.tools.values())
    if not isinstance(box, Box) or box.grading is not None or box.refine or has_lines:
        return ""
    normals = geometry.facet_normals[meshed.open_facets]
    normal = normals[(geometry.facet_owners[0][meshed.open_facets] == cell).argmax()]
    axis, cells, grading = abs(normal).argmax(), list(box.cells), [1.0] * len(box.cells)
    length = np.ptp(geometry.points[:, axis])
    largest = length / cells[axis]
    if (normals @ normal < -0.5).any() or not 0 < height < largest < length:
        return ""
    cells[axis] = 1 + math.ceil(math.log(largest / height, (length - height) / (length - largest)))
    grading[axis] = float(f"{(height / largest) ** normal[axis]:.2g}")
    return f": mesh.cells = {cells} and mesh.grading = {grading}"
