"""Solids for large strains, whose stress derives from an energy W(I1, I2, Je)."""

from collections.abc import Callable, Sequence
from typing import Any

from . import lazy_ufl as ufl
from .kinematics import Invariants
from .solid_law import SolidLaw


class Hyperelastic(SolidLaw, is_base=True):
    """An isotropic solid for large strains. To add one, write a subclass with a name and an energy.

    `energy` is per volume of the unstressed tissue, and is written in `f.I1`, `f.I2` and `f.Je`,
    the invariants of the elastic part b of the deformation. Growth, remodelling, fibres and
    relaxation then work with it. The rest is as for `SolidLaw`.

    Parameters
    ----------
    values : dict
        The material's values by key. The solver supplies them.

    Examples
    --------
    >>> import ufl
    >>> class Gent(mv.Hyperelastic):
    ...     name = "gent"
    ...     keys = {"limit": mv.Key()}
    ...
    ...     def energy(self, f):
    ...         chains = -self.limit / 2 * ufl.ln(1 - (f.I1 - 3) / self.limit) - ufl.ln(f.Je)
    ...         penalty = self.lambda_ / 2 - self.mu / self.limit
    ...         return self.mu * chains + penalty * ufl.ln(f.Je) ** 2
    >>> problem = mv.load_case("paper", {"material.law": "gent", "material.limit": 5})
    """

    def energy_density(self, f: Any) -> Any:
        return self.energy(f) / f.Je

    def stress(self, f: Any) -> Any:
        """σ = (2/Je) b ∂W/∂b"""
        slopes, _ = self._derivatives(f)
        return _weighted(slopes, _gradients(f)) / f.Je

    def tangent(self, f: Any, L: Any) -> Any:
        """The second derivative of the energy, per current volume, applied to L."""
        slopes, curvatures = self._derivatives(f)
        b, identity, gradients = f.b, ufl.Identity(f.dimension), _gradients(f)
        of_I2 = 2 * ufl.inner(b, L) * b + f.I1 * L * b - L * b * b - b * (L + L.T) * b
        second_gradients = [2 * L * b, 2 * of_I2, f.Je * (ufl.tr(L) * identity - L.T)]
        changes = curvatures * ufl.as_vector([ufl.inner(N, L) for N in gradients])
        return (_weighted(changes, gradients) + _weighted(slopes, second_gradients)) / f.Je

    def moduli_along(self, f: Any, directions: Sequence[Any]) -> Any:
        """n·tangent(n⊗n) n for each direction n, in a few scalar operations."""
        slopes, curvatures = self._derivatives(f)
        moduli = []
        for n in directions:
            of_I1 = 2 * ufl.dot(n, f.b * n)
            of_I2 = f.I1 * of_I1 - 2 * ufl.dot(f.b * n, f.b * n)
            changes = ufl.as_vector([of_I1, of_I2, f.Je])
            bend = ufl.dot(changes, curvatures * changes)
            moduli.append((bend + slopes[0] * of_I1 + slopes[1] * of_I2) / f.Je)
        return ufl.as_vector(moduli)

    def if_hyperelastic(self, yes: Any, no: Any) -> Any:
        return yes

    def _derivatives(self, f: Any) -> tuple[Any, Any]:
        """Return the energy's first and second derivatives by the invariants."""
        variables = Invariants(*map(ufl.variable, (f.I1, f.I2, f.Je)))
        W = self.energy(f.replace(invariants=variables))
        slopes = [ufl.diff(W, variable) for variable in variables]
        upper = {(i, j): ufl.diff(slopes[i], variables[j]) for j in range(3) for i in range(j + 1)}
        curvatures = [[upper[min(i, j), max(i, j)] for j in range(3)] for i in range(3)]
        return slopes, ufl.as_matrix(curvatures)


def _gradients(f: Any) -> list[Any]:
    """Return 2 b ∂I/∂b for each invariant I. A displacement gradient L changes I by this : L."""
    return [2 * f.b, 2 * (f.I1 * f.b - f.b * f.b), f.Je * ufl.Identity(f.dimension)]


def _weighted(weights: Any, tensors: Sequence[Any]) -> Any:
    first, second, third = (
        weight * tensor for weight, tensor in zip(weights, tensors, strict=True)
    )
    return first + second + third


def at_rest(energy: Callable[[Invariants], Any]) -> dict[str, Any]:
    """Return an energy's moduli at small strain, and its stress at rest, as UFL."""
    one = ufl.variable(ufl.as_ufl(1.0))
    stress = ufl.diff(energy(_stretched(one)), one)
    sheared = Invariants(*map(ufl.as_ufl, _sheared(one - 1)))
    return _moduli(ufl.diff(energy(sheared), one), stress, ufl.diff(stress, one))


def at_rest_in_numbers(energy: Callable[[Invariants], Any]) -> dict[str, Any]:
    """Do as `at_rest` for an energy that returns numbers, by finite differences."""
    h = 1e-4
    less, rest, more = (energy(_stretched(1 + step)) for step in (-h, 0, h))
    in_shear = (energy(_sheared(h**2)) - rest) / h**2
    return _moduli(in_shear, (more - less) / (2 * h), (more - 2 * rest + less) / h**2)


def _moduli(in_shear: Any, stress: Any, confined: Any) -> dict[str, Any]:
    return {"mu": 2 * in_shear, "lambda": confined - 4 * in_shear, "stress_at_rest": stress}


def _stretched(stretch: Any) -> Invariants:
    """The invariants of a confined column."""
    return Invariants(2 + stretch**2, 1 + 2 * stretch**2, stretch)


def _sheared(square: Any) -> Invariants:
    """The invariants in simple shear, from the `square` of the amount."""
    return Invariants(3 + square, 3 + square, 1.0)
