"""How long a step must be for the fluid, the viscosity and the branches to come to rest."""

import math

import numpy as np

from ..case.output_times import first_step
from ..case.stage_info import EQUILIBRIUM
from ..mesh.checks.coefficient_samples import CoefficientSamples
from ..parallel import Comm, largest, least
from ..physics.solid_law import elastic_moduli, springs, viscosity, with_values

# A step of so many times the slowest relaxation leaves the inverse share of it. In a far longer
# one, round-off would hide the volume of a sealed body.
_LONG = 1e7
_STEPS = 30  # a typical number, in an equilibrium that has a duration


def dilation(samples: CoefficientSamples, comm: Comm) -> float:
    """Return the factor by which a stage's steps are longer for the fast processes."""
    problem = samples.meshed.problem
    if problem.stage.kind != EQUILIBRIUM:
        return 1.0
    step = problem.time.end / (_STEPS if problem.stage.takes_time else 1)
    # A power of ten, so that it seldom changes with the numbers of a study.
    return 10.0 ** math.ceil(math.log10(_LONG * (_slowest_time(samples, comm) or step) / step))


def _slowest_time(samples: CoefficientSamples, comm: Comm) -> float:
    solid = samples.material(first_step(samples.meshed.problem.time))
    solid, length = with_values(solid, alpha=0 * solid.alpha), samples.meshed.geometry.extent

    def smallest(values: np.ndarray) -> float:
        return least(comm, np.asarray(values)[np.asarray(values) > 0])

    moduli = elastic_moduli(solid)
    softest = min(smallest(moduli.mu), smallest(moduli.confined))
    times = [length**2 / smallest(solid.kappa) / softest, largest(comm, viscosity(solid)) / softest]
    for branch, rate in springs(solid)[1:]:  # a stiff one holds a soft solid back for longer
        times.append((1 + largest(comm, branch.confined) / softest) / smallest(rate))
    return max(times)
