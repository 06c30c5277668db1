"""Terms, laws and boundary conditions that are defined outside the package."""

import inspect
import re
from collections.abc import Collection
from typing import Any

from ..case.quantities import QUANTITIES, SCALAR, VECTOR, Key, key_names
from ..case.sections import Boundary, Section

CORE_KEYS = {*QUANTITIES, *Section.settings, *key_names(Boundary), "extra"}
CORE_KEYS -= {"solid_fraction"}  # a law that needs it declares it


def is_extension(kind: type) -> bool:
    return not kind.__module__.startswith(f"{__package__}.")


def source_of(definition: Any) -> str:
    """Return a class's or function's source, or else its name, to notice a change on resuming."""
    try:
        return " ".join(inspect.getsource(definition).split())
    except (OSError, TypeError):
        return getattr(definition, "__qualname__", type(definition).__name__)


def register(registry: dict[str, Any], name: str, kind: type) -> None:
    """Add a class. It may replace only an earlier version of itself, as in a notebook."""
    earlier = registry.get(name)
    if earlier and not (is_extension(earlier) and earlier.__name__ == kind.__name__):
        raise TypeError(f"{kind.__name__}: the name {name!r} is taken by {earlier.__name__}.")
    registry[name] = kind


def check_new_keys(owner: Any, highest_rank: int, taken: Collection[str] = CORE_KEYS) -> None:
    """Raise TypeError unless every entry of `owner.keys` is a `Key` with a valid, unused name."""
    for name, key in owner.keys.items():
        where = f"{owner.__name__}.keys[{name!r}]"
        if not isinstance(key, Key):
            raise TypeError(f"{where}: must be a mvpe_fd.Key.")
        if not re.fullmatch(r"[A-Za-z]\w*", name):
            raise TypeError(f"{where}: a name has letters, digits and _, and starts with a letter.")
        if name in taken:
            raise TypeError(f"{where}: this name is taken by mvpe_fd. Choose another.")
        if key.rank not in range(highest_rank + 1):
            shapes = {SCALAR: "a scalar", VECTOR: "a scalar or a vector"}[highest_rank]
            raise TypeError(f"{where}: it must be {shapes}.")
