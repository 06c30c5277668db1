"""Laws and boundary conditions that are defined outside the package."""

import inspect
import re
from collections.abc import Collection
from typing import Any

from ..schema.quantities import NAMING_KEYS, QUANTITIES, SCALAR, VECTOR, Key, key_names
from ..schema.sections import Boundary

_TAKEN = {*QUANTITIES, *NAMING_KEYS, *key_names(Boundary), "extra"}


def is_extension(kind: type) -> bool:
    return not kind.__module__.startswith(f"{__package__}.")


def source_of(definition: Any) -> str:
    """Return the source of a class or function on one line, or its name if Python has no source."""
    try:
        return " ".join(inspect.getsource(definition).split())
    except (OSError, TypeError):
        return getattr(definition, "__qualname__", type(definition).__name__)


def check_new_keys(owner: Any, highest_rank: int, also_taken: Collection[str] = ()) -> None:
    """Raise TypeError unless `owner.keys` holds a `Key` under each of some free names."""
    for name, key in owner.keys.items():
        where = f"{owner.__name__}.keys[{name!r}]"
        if not isinstance(key, Key):
            raise TypeError(f"{where}: must be a mvpe_fd.Key.")
        if not re.fullmatch(r"[A-Za-z]\w*", name) or name in {*_TAKEN, *also_taken}:
            raise TypeError(f"{where}: this name is taken, or is not a word. Choose another.")
        if key.rank not in range(highest_rank + 1):
            shapes = {SCALAR: "a scalar", VECTOR: "a scalar or a vector"}[highest_rank]
            raise TypeError(f"{where}: it must be {shapes}.")
