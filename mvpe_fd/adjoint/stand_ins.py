"""UFL cannot differentiate by a Constant, so Real-space Functions stand in for its entries."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form

from ..fem.assembly import Values, get_values


class StandIns:
    """Those for the Constants among the `inputs` of some `forms`."""

    def __init__(self, inputs: Sequence[Any], forms: Sequence[Form]) -> None:
        self._entries: dict[fd.Constant, list[fd.Function]] = {}
        constants = [item for item in inputs if isinstance(item, fd.Constant)]
        if constants and (meshes := [mesh for form in forms for mesh in form.ufl_domains()]):
            space = fd.FunctionSpace(meshes[0], "R", 0)
            self._entries = {c: [fd.Function(space) for _ in get_values(c)] for c in constants}

    def within(self, form: Form) -> Form:
        mapping = {c: _shaped(entries, c.ufl_shape) for c, entries in self._entries.items()}
        return ufl.replace(form, mapping) if mapping else form

    def update(self) -> None:
        """Give them the Constants' present values."""
        for function, value in self.split({c: get_values(c) for c in self._entries}).items():
            function.dat.data[:] = value

    def expanded(self, inputs: Sequence[Any]) -> list[fd.Function]:
        """Return the inputs, with the entries of each Constant in its place."""
        functions = [own for item in inputs for own in self._entries.get(item, [item])]
        return [own for own in functions if not isinstance(own, fd.Constant)]

    def split(self, values: Values) -> Values:
        """Return values by input as values by `expanded` input."""
        found = dict(values)
        for constant in values.keys() & self._entries.keys():
            found |= dict(zip(self._entries[constant], found.pop(constant)[:, None], strict=True))
        return found

    def joined(self, values: Values, inputs: Sequence[Any]) -> Values:
        """Undo `split`, in the order of the inputs. A Constant that no form holds gets zeros."""

        def of(item: Any) -> np.ndarray:
            if item in self._entries:
                return np.concatenate([values[entry] for entry in self._entries[item]])
            return values[item] if item in values else 0 * get_values(item)

        return {item: of(item) for item in inputs}


def _shaped(entries: list[fd.Function], shape: tuple[int, ...]) -> Any:
    if not shape:
        return entries[0]
    size = len(entries) // shape[0]
    return ufl.as_tensor(
        [_shaped(entries[i : i + size], shape[1:]) for i in range(0, len(entries), size)]
    )
