"""Watches the user's Functions and Constants, which a script may change between steps."""

import numpy as np

from ..fem.assembly import get_values
from ..model.model import Model
from ..parallel import anywhere


class UserInputs:
    """`values` are those of the last look."""

    def __init__(self, model: Model) -> None:
        self._comm, self.values = model.comm, {i: get_values(i) for i in model.user_inputs()}

    def have_changed(self) -> bool:
        """Whether any has changed since the last call."""
        before, self.values = self.values, {item: get_values(item) for item in self.values}
        changes = [not np.array_equal(before[item], now) for item, now in self.values.items()]
        return bool(changes) and anywhere(self._comm, changes)
