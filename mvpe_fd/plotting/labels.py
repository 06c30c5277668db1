"""The words on a picture's axes, with the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..inputs.history_columns import Kind
from ..meshed_problem import MeshedProblem
from ..schema.quantities import Unit
from ..schema.sections import Units


def literal(text: str) -> str:
    """A user's name as Matplotlib must get it: `$` starts maths, and `_` hides a legend entry."""
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


@dataclass(frozen=True)
class Labels:
    """`kinds` holds the kind of each column of the history that has one."""

    units: Units
    dimension: int
    kinds: Mapping[str, Kind]
    is_axisymmetric: bool = False

    @classmethod
    def of(cls, meshed: MeshedProblem) -> "Labels":
        kinds = {name: column.kind for name, column in meshed.columns.items() if column.kind}
        return cls(
            meshed.problem.units, meshed.geometry.dimension, kinds, meshed.geometry.is_axisymmetric
        )

    def kind_names(self) -> dict[str, str]:
        return {name: kind.label for name, kind in self.kinds.items()}

    def __call__(self, text: str, unit: Unit) -> str:
        """The text with its unit, if all that make it up are known."""
        powers = [
            (self.units.stress, unit.stress),
            (
                self.units.length,
                unit.length + (self.dimension + self.is_axisymmetric) * unit.volume,
            ),
            (self.units.time, unit.time),
        ]
        powers = [(name, power) for name, power in powers if power]
        if not powers or not all(name for name, _ in powers):
            return text
        parts = [_raised(str(name), power, len(powers) == 1) for name, power in powers]
        return f"{text} [{'·'.join(parts)}]"

    def axis(self, letter: str) -> str:
        meaning = {"x": "radius ", "y": "axis "}.get(letter, "") * self.is_axisymmetric
        return self(f"{meaning}${letter}$", Unit(time=1) if letter == "t" else Unit(length=1))

    def moment(self, t: float) -> str:
        return f"$t$ = {t:.4g} {literal(self.units.time or '')}".rstrip()


def _raised(name: str, power: int, is_alone: bool) -> str:
    base = name if name.isalpha() or (is_alone and power == 1) else f"({name})"
    # As maths, since many fonts lack a raised minus.
    return literal(base) + f"$^{{{power}}}$" * (power != 1)
