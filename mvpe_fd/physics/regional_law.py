"""The solid of a tissue whose regions have different laws."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .scalar_functions import choose
from .solid_law import SolidLaw

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from .fields import Fields


# The material's law, and then that of each region that has its own. Each comes with the test for
# its cells, as a UFL condition or a NumPy mask.
Layers = Sequence[tuple[Any, type[SolidLaw]]]


def solid_of(layers: Layers, values: Mapping[str, Any]) -> SolidLaw:
    """Return the solid that has these laws and these values."""
    if len({law for _, law in layers}) == 1:
        return layers[0][1](values)
    return RegionalLaw({**values, "layers": layers})


class RegionalLaw(SolidLaw, is_base=True):
    """Asks each region's law, and lays the answers over each other."""

    def energy(self, f: Fields) -> Expr:
        return self._overlay(lambda law: law.energy(f))

    def stress(self, f: Fields) -> Expr:
        return self._overlay(lambda law: law.stress(f))

    def strain_source(self, f: Fields) -> Expr:
        return self._overlay(lambda law: law.strain_source(f))

    def moduli(self) -> tuple[Any, Any]:
        mu = self._overlay(lambda law: law.moduli()[0])
        lambda_ = self._overlay(lambda law: law.moduli()[1])
        return mu, lambda_

    def if_hyperelastic(self, yes: Any, no: Any) -> Any:
        return self._overlay(lambda law: law.if_hyperelastic(yes, no))

    def requirements(self, dimension: int) -> Iterator[tuple[str, Any, str]]:
        for kind in dict.fromkeys(kind for _, kind in self.layers):
            elsewhere = self._overlay(lambda law, kind=kind: type(law) is not kind)  # type: ignore[misc]
            for key, holds, reason in kind(self.values).requirements(dimension):
                yield key, holds | elsewhere, reason

    def _overlay(self, ask: Callable[[SolidLaw], Any]) -> Any:
        answers = {
            kind: ask(kind(self.values)) for kind in dict.fromkeys(k for _, k in self.layers)
        }
        (_, first), *regions = self.layers
        result = answers[first]
        for inside, kind in regions:
            if answers[kind] is not result:
                result = choose(inside, answers[kind], result)
        return result
