"""The coefficients that a step meets in each cell, from which its equations are scaled."""

import firedrake as fd
import numpy as np
import ufl

from ..case.solid_laws import stiffens
from ..fem.assembly import set_values
from ..fem.cell_values import CellTable
from ..parallel import largest
from ..physics.solid_law import effective_viscosity, viscosity
from ..physics.tangents import SOFTEST
from .model import Model
from .tangent import mass_and_diffusion, viscosity_along


class StepCoefficients:
    """Evaluates a step's coefficients in this rank's cells, in the workspace's state before it.

    A call returns them by name. "mu_eff" is the resistance to a confined compression in the step,
    "stiffest" the same along the stiffest axis, and "stiffer_by" its elastic part over that at
    rest.
    """

    def __init__(self, model: Model) -> None:
        self._model, dt = model, model.coefficients.dt
        problem, zero = model.problem, model.coefficients.real(0.0)
        before = {name: model.old.state[name] for name in model.spaces.solved_names}
        rate, _ = model.forms.step_to(before | {"w": zero * before["w"]})
        f = rate.new
        kappa = f.permeability if model.problem.laws.permeability else f.material.kappa
        values = {
            "at rest": effective_viscosity(f.solid, dt),
            "viscosity": viscosity(f.solid),
            "softening": f.softening,
            "inertia": f.material.rho / dt,
            "kappa": kappa,
            "leak": model.forms.leak_in(f),
            "beta": model.stabilisation.fixed_beta(f),
        }
        self._is_nonlinear = stiffens(problem) or model.rule.nonlinear_laws
        self._axis, self._axes = fd.Constant(np.zeros(len(f.x))), np.eye(len(f.x))
        if self._is_nonlinear or problem.fibres or model.samples.uses_state:
            values["along the axis"] = viscosity_along(self._axis, model, f)
        else:  # no value depends on the state then, and the scales last
            values["along the axis"], self._axes = values["at rest"], self._axes[:1]
        undeformed = rate._replace(new=f.replace(displacement=zero * f.displacement))
        for name in model.spaces.eliminated:
            values[f"mass of {name}"], _ = mass_and_diffusion(model, undeformed, name)
        for name in model.spaces.in_block:
            mass, diffusion = mass_and_diffusion(model, rate, name)
            values |= {f"mass of {name}": mass, f"diffusion of {name}": diffusion}
        self._table = CellTable(model.domain, {n: ufl.as_ufl(v) for n, v in values.items()})

    def __call__(self) -> dict[str, np.ndarray]:
        cells = self._evaluate()
        at_rest, viscous = cells["at rest"], cells["viscosity"]
        softest = SOFTEST * at_rest * cells["softening"].clip(min=1e-6)
        stiffest = np.maximum(cells["along the axis"], softest)
        mu_eff = stiffest if self._is_nonlinear else at_rest
        elastic = np.maximum(at_rest - viscous, 1e-12 * at_rest)
        kappas = _principal(cells["kappa"]).clip(min=0)
        beta, slowing = self._model.stabilisation.in_cells(cells["beta"], mu_eff, cells["inertia"])
        for name in self._model.spaces.in_block:
            self._make_positive(cells[f"mass of {name}"], cells[f"diffusion of {name}"])
        return cells | {
            "mu_eff": mu_eff,
            "stiffest": stiffest,
            "stiffer_by": 1 + (mu_eff - at_rest).clip(min=-0.95 * elastic) / elastic,
            "compliance": 1 / (mu_eff * slowing),
            "beta": beta / slowing,
            "least kappa": kappas[:, 0],
            "largest kappa": kappas[:, -1],
            "leak": cells["leak"].clip(min=0),
        }

    def _evaluate(self) -> dict[str, np.ndarray]:
        """Evaluate the table once for each axis, which needs only one kernel."""
        along_axes = []
        for axis in self._axes:
            set_values(self._axis, axis)
            along_axes.append((table := self._table())["along the axis"])
        table["along the axis"] = np.max(along_axes, axis=0)
        # A slope may be undefined in the state before a step, as that of a root is at zero.
        return {name: np.where(np.isfinite(values), values, 0) for name, values in table.items()}

    def _make_positive(self, mass: np.ndarray, diffusion: np.ndarray) -> None:
        """Change them in place, as a field's equation may have no mass, or none in some cells."""
        diffusion[:] = diffusion.clip(min=0)
        mass[:] = np.maximum(mass, 1e-6 * diffusion / self._model.geometry.extent**2)
        mass[mass <= 0] = largest(self._model.comm, mass) or 1


def _principal(values: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of a scalar or a matrix in each cell, in rising order."""
    return values[:, None] if values.ndim == 1 else np.linalg.eigvalsh(values)
