"""What Newton's method needs for species: their sizes, and safeguards near zero."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ...fem.assembly import Vector, get_values, set_values
from ...fem.cell_values import CellValues
from ...parallel import anywhere, largest
from ...solver.nonlinear_system import NonlinearSystem

_DEEPEST_FALL = 1e-2  # a species under a root keeps at least this fraction in one iteration
_AS_GOOD_AS_ZERO = 1e-24  # as a fraction of a species' largest value


class SpeciesSafeguards:
    """Keeps species from changing sign falsely. It does nothing for a problem without any."""

    def __init__(self, equations: NonlinearSystem) -> None:
        self._equations, self._model = equations, equations.model
        spaces = self._model.spaces
        self._slices = {name: spaces.slices[name] for name in spaces.species}
        rooted = self._model.coefficients.powers.rooted
        self.rooted = [name for name in spaces.species if spaces.fields[name].species in rooted]

    def sizes(self, unknown: np.ndarray, is_solved: bool) -> dict[str, float]:
        """Estimate each species' size in this step; if it is still zero, from its sources."""
        if not self._slices:
            return {}
        model, equations = self._model, self._equations
        values = np.maximum(abs(unknown), abs(get_values(model.work.state)[model.spaces.solved]))
        if not is_solved:
            set_values(model.work.unknown, unknown)
            dt = float(model.coefficients.dt)
            gains = dt * np.nan_to_num(abs(equations.residual()), posinf=0)
            values = np.maximum(values, abs(equations.prescribed()))
            volumes = model.spaces.lumping("p").volumes
            for own in self._slices.values():  # only a part of the gain: a stiff term overrates it
                values[own] = np.maximum(values[own], 1e-2 * gains[own] / volumes)
        return {name: self._largest(values[own]) or 1.0 for name, own in self._slices.items()}

    def diffusions(self) -> dict[str, np.ndarray]:
        """Return each species' diffusion in each cell, for the workspace's state."""
        if not self._slices:
            return {}
        values = np.nan_to_num(self._diffusions(), posinf=0).clip(min=0)
        return dict(zip(self._slices, values.T, strict=True))

    def limit_update(self, x: np.ndarray, decrement: np.ndarray, residual: np.ndarray) -> None:
        """Limit the scaled Newton decrement in place. The workspace must hold the iterate x."""
        for name, own in self._slices.items():
            z, change, own_residual = x[own], decrement[own], residual[own]
            size = self._largest(z)
            if not (size or self._largest(own_residual)):  # round-off could seed a growth
                change[:] = 0
            elif name in self.rooted:
                # Below zero a root has no slope, and the iterates would cycle. So z stays positive.
                is_free = ~self._equations.held[own]
                falls = is_free & (z > _AS_GOOD_AS_ZERO * size) & (change > (1 - _DEEPEST_FALL) * z)
                change[falls] = (1 - _DEEPEST_FALL) * z[falls]
                # Where a source is steeper than 1/Δt, Newton's method points the wrong way.
                if anywhere(self._model.comm, falls & (own_residual < 0)):
                    rises = falls & (own_residual < 0) & self._outgrows_the_step(name)
                    change[rises] = own_residual[rises]

    def clip_round_off(self, solution: np.ndarray, tolerance: float) -> str:
        """Set values to zero that are negative only by the solver's error.

        Return the name of a species whose sign has turned falsely, if any. An implicit step does
        that where a species grows faster than 1/Δt.
        """
        model, comm = self._model, self._model.comm
        for name, own in self._slices.items():
            z, old = solution[own], get_values(model.work.state)[own]
            noise = 3 * tolerance * self._largest(np.maximum(abs(z), abs(old)))
            z[(-noise < z) & (z < 0) & (old >= 0)] = 0
            turned = (z < -noise) & (old >= 0)
            if anywhere(comm, turned) and anywhere(comm, turned & self._outgrows_the_step(name)):
                return model.spaces.fields[name].species
        return ""

    def growth_rate(self, name: str) -> np.ndarray:
        """Return ∂R/∂z at each vertex, for the workspace's unknown."""
        weighted = self._weighted_rates()[self._slices[name]]
        return (weighted / self._vertex_volumes - 1) / float(self._model.coefficients.dt)

    def _largest(self, values: np.ndarray) -> float:
        return largest(self._model.comm, abs(values))

    def _outgrows_the_step(self, name: str) -> np.ndarray:
        """Return whether Δt ∂R/∂z > 1, at each vertex."""
        return float(self._model.coefficients.dt) * self.growth_rate(name) > 1

    @cached_property
    def _weighted_rates(self) -> Vector:
        model, forms = self._model, []
        test = model.spaces.symbols(fd.TestFunction(model.spaces.unknown))
        for name in self._slices:
            z = ufl.variable(model.forms.symbols[name])
            f = model.tissue.fields(model.forms.symbols | {name: z})
            reaction = model.tissue.terms(model.spaces.fields[name].species, f).reaction
            # The 1 keeps the form from being empty. It is taken off again.
            rate = 1 + model.coefficients.dt * ufl.diff(reaction, z)
            forms.append(rate * test[name] * model.forms.rule.lumped)
        return Vector(model.spaces.unknown, sum(forms[1:], forms[0]))

    @cached_property
    def _vertex_volumes(self) -> np.ndarray:
        space = self._model.spaces["p"]
        return Vector(space, fd.TestFunction(space) * self._model.forms.rule.lumped)()

    @cached_property
    def _diffusions(self) -> CellValues:
        model, old = self._model, self._model.forms.old
        values = [model.tissue.terms(name, old).diffusion for name in old.species]
        return CellValues(model.domain, ufl.as_vector(values))
