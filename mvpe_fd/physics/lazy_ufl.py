"""UFL, imported when it is first used.

Laws and conditions also check a case. That must be quick, and needs no Firedrake.
"""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):  # Python's own tools ask for these
        raise AttributeError(name)
    return getattr(importlib.import_module("ufl"), name)
