"""An osmotic pressure π, which stretches the solid. The total stress is σ − (p + π) I."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..case.quantities import Key, given, non_negative
from ..case.sections import Section
from ..errors import InputError, SimulationError
from ..parallel import anywhere
from . import lazy_ufl as ufl
from .term import Term

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..case.sections import Value
    from ..case.unchecked_problem import UncheckedProblem
    from ..model.workspace import Step, TimeLevel
    from ..solver.stepper import Stepper
    from .fields import Fields
    from .safeguards import Monitor
    from .solid_law import SolidLaw

_KEYS_OF_LAWS = {
    "donnan": ("charge", "bath", "RT"),
    "flory-huggins": ("chi", "modulus"),
    "pressure": ("pressure",),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Swelling(Section):
    """An osmotic pressure, of fixed charges or of a polymer in its solvent.

    The two laws need `Material.solid_fraction`.

    Parameters
    ----------
    law : "donnan" or "flory-huggins"
        Without a law, give the `pressure`.
    charge, bath, RT : value
        For Donnan's law: the fixed charge per volume of fluid at J = 1, the osmolarity of the bath,
        and the stress per unit of concentration.
    chi, modulus : value
        For the law of Flory and Huggins: χ, and RT over the solvent's molar volume.
    pressure : value
        A law of your own, such as "k / (J - 0.3)".
    region : str
        Where it acts; by default everywhere.

    Examples
    --------
    >>> proteoglycans = mv.Swelling(law="donnan", charge=150, bath=300, RT=2.5e-3)
    """

    law: str | None = None
    charge: Value = None
    bath: Value = None
    RT: Value = None
    chi: Value = None
    modulus: Value = None
    pressure: Value = None
    region: str | None = None


class Osmosis(Term):
    """One osmotic pressure. The ions, or the solvent, are in equilibrium with the bath."""

    table, section = "swelling", Swelling
    keys = {
        "law": Key(choices=tuple(_KEYS_OF_LAWS), default="pressure"),
        **dict.fromkeys(["charge", "chi", "pressure"], Key(may_use_stress=False)),
        **dict.fromkeys(["bath", "RT", "modulus"], non_negative(None, may_use_stress=False)),
    }
    remodels = True

    @classmethod
    def check(cls, problem: UncheckedProblem) -> None:
        for name, section in problem.swelling.items():
            stated, needed = given(section), _KEYS_OF_LAWS[section.law or "pressure"]
            for law, keys in _KEYS_OF_LAWS.items():
                for key in (key for key in keys if key in stated and key not in needed):
                    advice = "without a law" if law == "pressure" else f'with law = "{law}"'
                    raise InputError(f"swelling.{name}.{key}: it can only stand {advice}.")
            for key in (key for key in needed if key not in stated):
                what = f'the law "{section.law}"' if section.law else "a table without a law"
                raise InputError(f"swelling.{name}.{key}: {what} needs this key.")

    def requirements(self, solid: SolidLaw) -> Iterator[tuple[str, Any, str]]:
        if "pressure" not in self.stated:
            reason = f"swelling.{self.name} needs it to be stated, and above zero"
            yield "solid_fraction", solid.solid_fraction > 0, reason

    def pressure_in(self, f: Fields) -> Expr:
        """π"""
        if "pressure" in self.stated:
            return self.pressure
        phi, porosity = f.material.solid_fraction, f.porosity
        if self.law == "flory-huggins":
            return -self.modulus * (
                ufl.ln(porosity) + (1 - porosity) + self.chi * (1 - porosity) ** 2
            )
        # By way of a logarithm, or Newton's method could find a second root beyond closed pores.
        charge = self.charge * (1 - phi) * ufl.exp(-ufl.ln(f.elastic_volume_ratio - phi))
        # This is √(c² + b²) − b, without the round-off of that subtraction.
        return self.RT * charge**2 / (ufl.sqrt(charge**2 + self.bath**2 + 1e-100) + self.bath)

    def stress(self, f: Fields) -> Expr:
        return -self.pressure_in(f) * ufl.Identity(f.dimension)

    def values(self) -> Mapping[str, Callable[[Fields], Expr]]:
        return {"osmotic_pressure": self.pressure_in}

    def data_of_the_stress(self, f: Fields) -> list[Expr]:
        return [self.pressure_in(f)]

    def monitors(self, stepper: Stepper) -> list[Monitor]:
        return [] if self.stated.get("law") == "donnan" else [_Spinodal(stepper, self.name)]


class _Spinodal:
    """Stops a run in which π rises with the volume, by more than the network resists."""

    def __init__(self, stepper: Stepper, name: str) -> None:
        self._stepper, self._name = stepper, name

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None:
        if anywhere(self._stepper.model.comm, self._stepper.scaling.cells["along the axis"] < 0):
            raise SimulationError(
                f"Stopped at t = {before.t:g}. swelling.{self._name}: its pressure rises as the "
                "tissue swells, so the tissue would part into wet and dry spots of the size of "
                "the cells. Start from a drier state, or lower chi."
            )

    def finish(self) -> None:
        """It has no warnings."""
