"""The stress of a material in homogeneous tension, compression and shear, for `mvpe check`."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.optimize import root

from ...case.no_fluid import has_fluid
from ...case.output_times import first_step
from ...case.quantities import given
from ...case.solid_laws import stated_laws
from ...physics.fibres import tension
from ...physics.linear_law import LinearLaw
from ...physics.solid_law import SolidLaw, is_hyperelastic, law_of_branches, step_moduli
from ..meshed_problem import MeshedProblem
from .coefficient_samples import CoefficientSamples, RankCells

_POINTS = 50
_HIGHEST = 8  # times the confined modulus at rest: a curve ends there, so that its toe shows
Curve = tuple[np.ndarray, np.ndarray]


def typical_cells(meshed: MeshedProblem) -> dict[str, int]:
    """Return a cell of each region, and one outside all regions, if its law has known curves."""
    names = list(meshed.regions)
    owners = np.full(len(meshed.geometry.cells), -1)
    for index, name in enumerate(names):
        owners[meshed.regions[name]] = index
    laws = [law for law in stated_laws(meshed.problem).values() if _is_known(law)]
    owners[~np.any([meshed.cells_with_law(law) for law in laws], axis=0)] = -2
    found = {name: np.flatnonzero(owners == i) for i, name in enumerate(["material", *names], -1)}
    return {name: int(cells[len(cells) // 2]) for name, cells in found.items() if len(cells)}


def _is_known(law: type[SolidLaw]) -> bool:
    return is_hyperelastic(law) or law is LinearLaw


class MaterialCurves(CoefficientSamples):
    """Tests the material of one cell in 3D, without viscosity, growth and remodelling.

    With `at_once`, no fluid has left and no Maxwell branch has relaxed. Otherwise all have.
    """

    def __init__(self, meshed: MeshedProblem, cell: int, at_once: bool) -> None:
        cells, problem = np.array([cell]), meshed.problem
        super().__init__(meshed, own=RankCells(meshed.geometry.part(cells), cells))
        self._t, self._keeps_its_volume = first_step(problem.time), at_once and has_fluid(problem)
        solid = self.material(self._t)
        self._limit = _HIGHEST * float(step_moduli(solid, 0).confined[0])
        laws = stated_laws(problem)
        *_, region = (name for name in laws if not name or meshed.regions[name][cell])
        law, section = laws[region], problem.regions.get(region, problem.material)
        values: dict[str, Any] = {
            key: float(v[0]) for key, v in solid.values.items() if isinstance(v, np.ndarray)
        }
        values["energy"] = lambda f: self._stated_energy(section.energy, f)
        self._springs = [law(values)]
        for mu, lambda_, _ in solid.branches if at_once else ():
            own = {"mu": float(mu[0]), "lambda": float(lambda_[0])}
            self._springs.append(law_of_branches(law)(values | own))
        self._is_hyperelastic = is_hyperelastic(law)
        self._fibres = [
            self._family(n) for n in problem.fibres if meshed.places[f"fibres.{n}"][cell]
        ]

    def uniaxial(self, axis: int) -> Curve:
        """Return stretches from 0.5 to 2 along an axis, and the force per initial area."""
        across = [other for other in range(3) if other != axis]

        def deformation(stretch: float, logarithms: np.ndarray) -> np.ndarray:
            stretches = np.full(3, stretch)
            stretches[across] = np.exp(logarithms)
            return np.diag(stretches)

        def advance(stretch: float, before: np.ndarray, stress_at: Callable) -> tuple:
            def unbalanced(logarithms: np.ndarray) -> np.ndarray:
                F = deformation(stretch, logarithms)
                sides = stress_at(F).diagonal()[across] / self._limit
                return (
                    np.array([np.log(np.linalg.det(F)), sides[0] - sides[1]])
                    if self._keeps_its_volume
                    else sides
                )

            found = root(unbalanced, np.log(before.diagonal()[across]), tol=1e-9)
            F = deformation(stretch, found.x if abs(found.fun).max() < 1e-6 else np.full(2, np.nan))
            stress = stress_at(F).diagonal()  # less the pressure, which frees the sides
            return F, (stress[axis] - stress[across[0]]) * np.linalg.det(F) / stretch

        shorter, longer = (self._follow(np.geomspace(1, end, _POINTS), advance) for end in (0.5, 2))
        return np.r_[shorter[0][::-1], longer[0]], np.r_[shorter[1][::-1], longer[1]]

    def shear(self) -> Curve:
        """Return amounts of simple shear in the x–y plane from 0 to 1, and the shear stress."""

        def advance(amount: float, _before: np.ndarray, stress_at: Callable) -> tuple:
            F = np.array([[1, amount, 0], [0, 1, 0], [0, 0, 1]])
            return F, stress_at(F)[0, 1]

        return self._follow(np.linspace(0, 1, _POINTS), advance)

    def _follow(self, path: np.ndarray, advance: Callable) -> Curve:
        """Go along a path until the stress is too high, or the law is undefined."""
        F, strain, stresses = np.eye(3), np.zeros((3, 3)), [0.0]

        def stress_at(new: np.ndarray) -> np.ndarray:
            return self._stress(new, _advanced(strain, F, new))

        for value in path[1:].tolist():
            try:
                with np.errstate(all="ignore"):
                    new, stress = advance(value, F, stress_at)
            except (ArithmeticError, AttributeError, TypeError, ValueError):
                break  # the law is undefined here, or it needs more than the invariants
            if not abs(stress) < self._limit:
                break
            F, strain = new, _advanced(strain, F, new)
            stresses.append(stress)
        return path[: len(stresses)], np.array(stresses)

    def _stress(self, F: np.ndarray, strain: np.ndarray) -> np.ndarray:
        """Return σ. `strain` is the linear law's."""
        b, J, one = F @ F.T, np.linalg.det(F), np.eye(3)
        if self._is_hyperelastic:
            invariants = np.array([b.trace(), (b.trace() ** 2 - (b * b).sum()) / 2, J])
            W1, W2, WJ = (
                (self._energy(invariants + h) - self._energy(invariants - h)) / 2e-6
                for h in 1e-6 * one
            )
            stress = 2 / J * ((W1 + b.trace() * W2) * b - W2 * b @ b) + WJ * one
        else:
            stress = sum(
                2 * s.mu * strain + s.lambda_ * strain.trace() * one for s in self._springs
            )
        for direction, modulus, k, d in self._fibres:
            a = F @ direction
            if self._is_hyperelastic:
                mixed = d * b + (1 - 3 * d) * np.outer(a, a)
                extension, Je = mixed.trace() - 1, J
            else:
                mixed = d * one + (1 - 3 * d) * np.outer(a, a) / (a @ a)
                extension, Je = 2 * (mixed * strain).sum(), 1
            stress += tension(modulus, k, max(0.0, float(extension)), 1, Je) * mixed
        return stress

    def _energy(self, invariants: np.ndarray) -> float:
        I1, I2, Je = invariants.tolist()
        f: Any = SimpleNamespace(I1=I1, I2=I2, Je=Je, parameters=self.meshed.problem.parameters)
        return sum(float(spring.energy(f)) for spring in self._springs)

    def _stated_energy(self, text: str, f: Any) -> float:
        state = self._state | {"I1": f.I1, "I2": f.I2, "Je": f.Je}
        return self._evaluate(text, self._geometry.centres, self._t, state).item()

    def _family(self, name: str) -> tuple[np.ndarray, float, float, float]:
        """Return the unit direction, the modulus, the stiffening and the dispersion of fibres."""
        stated = given(self.meshed.problem.fibres[name])
        entries = [stated.get(key, 0) for key in ("modulus", "stiffening", "dispersion")]
        entries += [*stated["direction"], 0, 0][:3]
        modulus, k, d, *direction = (self._in_cells(entry, self._t).item() for entry in entries)
        return np.array(direction) / np.linalg.norm(direction), modulus, k, d


def _advanced(strain: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the strain after a small change of F, by the midpoint rule for the paper's law."""
    L = (after - before) @ np.linalg.inv((after + before) / 2)
    D, W = (L + L.T) / 2, (L - L.T) / 2

    def change(strain: np.ndarray) -> np.ndarray:
        return W @ strain - strain @ W + (1 - strain.trace()) * D

    return strain + change(strain + change(strain) / 2)
