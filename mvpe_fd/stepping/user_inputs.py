"""Watches the user's Functions and Constants, which a script may change between steps."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..fem.assembly import Values, get_values
from ..model.model import Model
from ..model.protocol import Protocol
from ..parallel import Comm, anywhere


class UserInputs:
    """Watches some `items`, by default all of the model's.

    `values` are those of the last look. An unchanged input keeps its array, to save memory.
    """

    def __init__(self, model: Model | Protocol, items: Iterable[Any] | None = None) -> None:
        items = model.user_inputs() if items is None else items
        self._comm, self.values = model.comm, {item: get_values(item) for item in items}

    def have_changed(self) -> bool:
        """Whether any has changed since the last call."""
        changed = outdated(self.values, self._comm)
        self.values = self.values | {item: get_values(item) for item in changed}
        return bool(changed)

    def now(self) -> Values:
        self.have_changed()
        return self.values


def outdated(values: Values, comm: Comm) -> Values:
    """Return those of the values that their inputs no longer have."""
    return {
        item: old
        for item, old in values.items()
        if anywhere(comm, not np.array_equal(old, get_values(item), equal_nan=True))
    }
