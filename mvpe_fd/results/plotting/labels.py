"""The words on a picture's axes, with the user's units."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...case.columns import Kind
from ...case.quantities import Unit
from ...case.sections import Units
from ...mesh.meshed_problem import MeshedProblem

# The powers of ten. Micro is written in three ways.
_PREFIXES = {"p": -12, "n": -9, "µ": -6, "μ": -6, "u": -6, "m": -3, "c": -2, "": 0}
_PREFIXES |= {"k": 3, "M": 6, "G": 9}
_FACTOR = r"([^\W\d_]+)\^?(-?\d)?"  # a unit and its power, once ² has become 2


def literal(text: str) -> str:
    """Escape a name for Matplotlib, where `$` starts maths and a first `_` hides a legend entry."""
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


@dataclass(frozen=True)
class Labels:
    """A maker of axis labels with units. `kinds` maps history columns to their kind of quantity."""

    units: Units
    dimension: int
    kinds: Mapping[str, Kind]
    is_axisymmetric: bool = False

    @classmethod
    def of(cls, meshed: MeshedProblem) -> "Labels":
        kinds = {name: column.kind for name, column in meshed.columns.items() if column.kind}
        geometry = meshed.geometry
        return cls(meshed.problem.units, geometry.dimension, kinds, geometry.is_axisymmetric)

    def __call__(self, text: str, unit: Unit) -> str:
        """Return the text with its unit, or alone if the user has not named all base units."""
        volume_power = self.dimension + 1 if self.is_axisymmetric else self.dimension
        names = (self.units.stress, self.units.length, self.units.time)
        exponents = (unit.stress, unit.length + volume_power * unit.volume, unit.time)
        if (force := _force_unit(self.units)) and unit.stress == 1 and unit.volume:
            names, exponents = (force, *names[1:]), (1, exponents[1] - 2, unit.time)
        powers = [(name, power) for name, power in zip(names, exponents, strict=True) if power]
        if not all(name for name, _ in powers):
            return text
        if len(powers) > 1:
            powers = _reduced(powers)
        if not powers:
            return text
        parts = [_raised(str(name), power, len(powers) == 1) for name, power in powers]
        return f"{text} [{'·'.join(parts)}]"

    def axis(self, letter: str) -> str:
        meaning = {"x": "radius ", "y": "axis "}.get(letter, "") if self.is_axisymmetric else ""
        return self(f"{meaning}${letter}$", Unit(time=1) if letter == "t" else Unit(length=1))

    def moment(self, t: float) -> str:
        value = (
            f"= {t:.6g}" if float(f"{t:.5g}") == float(f"{t:.10g}") else f"≈ {float(f'{t:.3g}'):g}"
        )
        return f"$t$ {value} {literal(self.units.time or '')}".rstrip()


def _force_unit(units: Units) -> str | None:
    """Return the name of stress × length², such as N for MPa and mm, if it has one."""
    stresses = {f"{prefix}Pa": power for prefix, power in _PREFIXES.items()}
    lengths = {f"{prefix}m": power for prefix, power in _PREFIXES.items()}
    if units.stress not in stresses or units.length not in lengths:
        return None
    power = stresses[units.stress] + 2 * lengths[units.length]
    return next((f"{p}N" for p, own in _PREFIXES.items() if own == power and p != "c"), None)


def _reduced(powers: Sequence[tuple[Any, int]]) -> list[tuple[Any, int]]:
    """Multiply out units such as N/cm², if some factor then cancels or combines."""
    factors: list[tuple[str, int]] = []
    for name, power in powers:
        plain = unicodedata.normalize("NFKC", name).replace("−", "-").replace("**", "^")
        if not re.fullmatch(f"{_FACTOR}(?:[ ·⋅*]{_FACTOR})*(?: ?/ ?{_FACTOR})?", plain):
            factors.append((name, power))
            continue
        for sign, part in zip((1, -1), plain.split("/"), strict=False):
            factors += [
                (base, sign * power * int(own or 1)) for base, own in re.findall(_FACTOR, part)
            ]
    totals = {base: sum(p for other, p in factors if other == base) for base, _ in factors}
    return [pair for pair in totals.items() if pair[1]] if len(totals) < len(factors) else [*powers]


def _raised(name: str, power: int, is_alone: bool) -> str:
    base = name if name.isalpha() or (is_alone and power == 1) else f"({name})"
    # The exponent is set as maths, since many fonts lack a raised minus.
    return literal(base) if power == 1 else f"{literal(base)}$^{{{power}}}$"
