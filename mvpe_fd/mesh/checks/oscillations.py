"""Whether the stabilisation β suffices to keep the pressure from oscillating on a mesh.

`solid` has a value for each cell. docs/explanation/stabilisation.md derives the bounds.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...case.no_fluid import has_fluid
from ...case.output_times import first_step
from ...case.quantities import is_zero
from ...case.sections import Time
from ...case.unchecked_problem import has_inertia
from ...parallel import anywhere, from_all, largest
from ...physics.solid_law import SolidLaw, effective_viscosity, springs, step_moduli, viscosity
from ..geometry import Geometry
from ..meshed_problem import MeshedProblem
from .coefficient_samples import CoefficientSamples

if TYPE_CHECKING:
    from ...parallel import Comm


Beta = float | str | np.ndarray  # a number, a choice, or a value for each cell
_NOTICEABLE_CREEP = 0.01  # the overshoot is a few tenths of this share


def needed_beta(geometry: Geometry, solid: SolidLaw, dt: float) -> np.ndarray:
    """Return the least β in each cell: κ + β must reach the B of "auto" in all directions."""
    widest = geometry.edge_spreads[:, -1]
    return np.maximum(0, widest * per_edge_square(geometry, solid, dt) - solid.kappa)


def isotropic_beta(beta: Beta, geometry: Geometry, solid: SolidLaw, dt: float) -> np.ndarray:
    """Return the β of each cell. For "auto", it is the mean eigenvalue of the tensor B."""
    if not isinstance(beta, str):
        return beta + np.zeros(len(geometry.cells))
    if beta == "auto":
        mean_square = geometry.edge_squares / geometry.dimension
        return mean_square * per_edge_square(geometry, solid, dt)
    return np.maximum(0, geometry.diameter**2 / (4 * viscosity(solid)) - solid.kappa)


def may_oscillate_later(geometry: Geometry, solid: SolidLaw, dt: float, end: float) -> bool:
    """Whether the tissue creeps where it needs stabilising, so that the paper's term fades."""
    viscous_share = viscosity(solid) / effective_viscosity(solid, dt)
    fastest = np.max(np.broadcast_arrays(*(rate for _, rate in springs(solid))), axis=0)
    creeps = np.maximum(viscous_share, fastest * end) > _NOTICEABLE_CREEP
    return bool(creeps.any() and (creeps & (needed_beta(geometry, solid, dt) > 0)).any())


def shortfall(
    beta: Beta,
    geometry: Geometry,
    solid: SolidLaw,
    dt: float,
    end: float,
    comm: Comm | None = None,
) -> str | None:
    """Return a warning if β lets the pressure oscillate, in steps of dt up to the time `end`."""
    if isinstance(beta, str) and beta == "auto":
        return None
    stated = "method.beta" if isinstance(beta, np.ndarray) else f"method.beta = {beta!r}"
    needed = needed_beta(geometry, solid, dt)
    is_enough = not anywhere(comm, isotropic_beta(beta, geometry, solid, dt) < needed * (1 - 1e-9))
    fades = end > dt and anywhere(comm, may_oscillate_later(geometry, solid, dt, end))
    later = (
        "oscillations can return, whatever the number, as this tissue creeps under a held load. "
        'Use beta = "auto", which prevents that.'
    )
    if is_enough:
        return f"{stated} is enough for the first step. Later, {later}" if fades else None
    return (
        f"{stated} is too small for this mesh and step: the pressure may oscillate. "
        f"beta = {_round_up(largest(comm, needed))} would do"
    ) + (f" for the first step. Later, {later}" if fades else ', as would "auto".')


def may_ring(geometry: Geometry, solid: SolidLaw, time: Time) -> bool:
    """Whether "auto" would ring unless it had inertia, in some cell and with these steps.

    Its term is like a spring in each cell. With the tissue's mass, that has a period of about the
    time in which a wave crosses the cell.
    """
    impedance = np.sqrt(solid.rho * abs(step_moduli(solid, 0).confined))
    is_undamped = viscosity(solid) < geometry.diameters * impedance / 2
    step = 0 if time.tolerance else time.step
    return bool((is_undamped & (step * impedance < 30 * geometry.diameters * solid.rho)).any())


def thin_layer(geometry: Geometry, near: np.ndarray, solid: SolidLaw, dt: float, comm: Comm) -> str:
    """Return a warning if the stiffness jumps `near` a drained side. P1 strain cannot follow it."""
    stiffness, softest = effective_viscosity(solid, dt), np.full(len(near), np.inf)
    np.minimum.at(softest, geometry.cells, stiffness[:, None])
    softest[near] = np.min(from_all(comm, softest[near]), axis=0)
    jumps = (near[geometry.cells] & (stiffness[:, None] > 2 * softest[geometry.cells])).any(axis=1)
    if not anywhere(comm, jumps.any() and needed_beta(geometry, solid, dt)[jumps] > 0):
        return ""
    return (
        'method.strain = "P1": the stiffness jumps within three cells of a drained side, where the '
        'pressure can then overshoot by a tenth. Use "DG0", or refine the mesh there.'
    )


def per_edge_square(geometry: Geometry, solid: SolidLaw, dt: float) -> np.ndarray:
    """Return the factor of Σ e⊗e, over a cell's edges e, in the tensor B."""
    return 1 / (2 * (geometry.dimension + 1) * effective_viscosity(solid, dt))


def _round_up(value: float) -> str:
    unit = 10 ** (np.floor(np.log10(value)) - 2)
    return f"{np.ceil(value / unit) * unit:.3g}"


def needs_inertia(meshed: MeshedProblem) -> bool:
    """Whether the stabilisation needs inertia of its own, or else it would ring."""
    problem, material = meshed.problem, meshed.problem.material
    if problem.method.beta != "auto" or not (has_inertia(problem) and has_fluid(problem)):
        return False
    moves = any(grip.allows_sudden_motion for grip in meshed.moving_grips)
    if moves and problem.time.tolerance:  # without it, a kink's impulse would linger in the force
        return True
    if not (samples := CoefficientSamples(meshed)).is_material_plain:
        return is_zero(material.mu1) and is_zero(material.mu2)
    return may_ring(meshed.geometry, samples.material(first_step(problem.time)), problem.time)
