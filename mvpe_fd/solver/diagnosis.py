"""Where a simulation broke down, and the likely reason."""

import numpy as np
import ufl

from ..case.quantities import components, is_zero
from ..case.stage_info import EQUILIBRIUM
from ..errors import point_text
from ..fem.cell_values import CellValues
from ..model.model import Model
from ..parallel import from_all
from .failure import Cause, StepFailure

_LOADS = ("normal_traction", "traction", "force", "body_force", "pressure", "active_stress")


def why_no_equilibrium(model: Model) -> str:
    """Return the message for an equilibrium that has failed, if fluid enters a sealed body."""
    problem = model.problem
    supplies = [
        k for k, n, v in problem.quantities() if n in ("inflow", "fluid_source") and not is_zero(v)
    ]
    if problem.stage.kind != EQUILIBRIUM or not (supplies and model.samples.is_sealed):
        return ""
    return (
        f"there is no equilibrium, as {supplies[0]} goes on changing the volume of a sealed body. "
        "Drain a side, or make the stage a transient."
    )


def past_the_limit(model: Model, t: float, failure: StepFailure) -> str:
    """Return why a tissue has no stable state after the time t, with the loads at that time."""
    if str(failure) != failure.cause.value:
        return f"{failure}."
    problem = model.problem
    stated = (value for _, name, value in problem.quantities() if name in _LOADS)
    if all(map(is_zero, stated)):
        return (
            f"the tissue is unstable, and {failure}. It necks or creases, perhaps only because its "
            "law does not suit this strain. Choose a law that stiffens, or keep the unstable shape "
            'with method.buckling = "ignore".'
        )
    loads = [
        (key, text)
        for whole, name, value in problem.quantities()
        for key, text in components(whole, value)
        if name in _LOADS and isinstance(text, str) and not problem.state_names(text)
    ]
    values = {key: from_all(model.comm, model.sample(text, t)) for key, text in loads}
    sizes = [f"{key} = {max(np.concatenate(own), key=abs):.4g}" for key, own in values.items()]
    return (
        f"the tissue has reached its limit load{', ' * bool(sizes)}{' and '.join(sizes)}. Beyond "
        f"it, it bursts or collapses: {failure}. Prescribe a displacement or an inflow in place of "
        "the force, or let the tissue stiffen with strain."
    )


def diagnose(model: Model, t: float, failure: StepFailure, dt: float) -> str:
    """Return the message for a failed step, whose start and last iterate the model holds."""
    if failure.cause is Cause.ILLEGAL_VALUE:
        return f"Stopped at t = {t:g}. {failure}"
    if failure.cause is Cause.NO_STABLE_STATE:
        return f"Stopped at t = {t:g}: {past_the_limit(model, t, failure)}"
    old, new = model.old, model.forms.new
    probes = ufl.as_vector([old.volume_ratio, ufl.tr(old.strain), new.volume_ratio])
    volume, dilation, attempted = CellValues(model.domain, probes).whole().T
    if failure.cause is Cause.NEGATIVE_PERMEABILITY:
        kappa = CellValues(model.domain, new.permeability * ufl.Identity(new.dimension)).whole()
        cell = np.linalg.eigvalsh(np.nan_to_num(kappa + kappa.transpose(0, 2, 1)))[:, 0].argmin()
        cause = "laws.permeability is used outside the range in which it holds"
    elif volume.min() < 0.1:
        cell = volume.argmin()
        cause = f"this cell is crushed to {volume[cell]:.2g} of its volume. Reduce the load"
    elif dilation.max() > 0.8 or volume.max() > 10:
        cell = volume.argmax()
        cause = "the tension exceeds what the stress law can carry (tr ε stays below 1). Reduce it"
    else:
        cell = np.nan_to_num(abs(attempted / volume - 1), nan=np.inf).argmax()
        if failure.cause is Cause.LINEAR_SOLVER:
            cause = 'the system is singular, or too hard for multigrid. Try solver = "direct"'
        elif failure.cause is Cause.NOT_FINITE:
            cause = "a law or an expression is undefined for this state"
        elif model.spaces.in_block:
            cause = "a reaction has no bound, or a load is too large or too sudden. Check the units"
        else:
            cause = "a load or velocity is too large or too sudden. Check its units, or ramp it up"
    return (
        f"Stopped at t = {t:g}: {failure}, even with the step shortened to {dt:.3g}. "
        f"The worst cell started at {point_text(model.geometry.centres[cell])}. "
        f"Likely cause: {cause}."
    )
