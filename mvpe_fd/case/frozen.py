"""Copies of what a `Problem` is given, so that it records what it runs."""

import copy
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NoReturn

import numpy as np

from .quantities import is_number
from .sections import Section


class Table(dict):
    """A dict that cannot be changed. Unlike a `MappingProxyType`, it can be pickled."""

    def _refuse(self, *_arguments: Any, **_keywords: Any) -> NoReturn:
        raise TypeError('A Problem never changes. Use problem.replace({"table.key": value}).')

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        return Table, (dict(self),)


def frozen(value: Any) -> Any:
    """Copy sections, tables and lists, with each number as an int or a float. UFL is shared."""
    if is_number(value):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Section):
        section = copy.copy(value)
        vars(section).update(frozen(vars(value)))
        return section
    if isinstance(value, Mapping):
        return Table((name, frozen(entry)) for name, entry in value.items())
    if isinstance(value, np.ndarray):
        return frozen(value.tolist())
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(frozen, value))
    return value
