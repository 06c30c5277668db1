"""Dotted keys, such as "regions.wound.alpha" or "load.body_force.1", as paths into tables."""

import re
from collections.abc import Collection, Mapping
from typing import Any
from unicodedata import normalize

from ..errors import InputError, unknown_name
from .quantities import is_list

# Every dot in their keys is a step down. Any other table has entries whose names may hold dots.
_PLAIN_TABLES = (
    "mesh", "material", "load", "initial", "time", "method", "output", "units", "laws",
    "parameters", "tables", "species",
)  # fmt: skip


def split(key: str) -> list[str]:
    """Split a key into its path. Names of groups and probes may hold dots; `[1]` means `.1`."""
    section, _, rest = re.sub(r"\[(\d+)\]", r".\1", key.strip()).partition(".")
    nested = re.fullmatch(r"(.+?)\.(species|species_inflow)\.([^\W\d][\w.]*)", rest)
    if nested and section in ("regions", "boundary"):
        return [section, nested[1].strip('"'), nested[2], *nested[3].split(".")]
    pattern = {
        "measures": r"(.+)\.(integral|mean|min|max|over)()",
        "probes": r"(.+)()",
        "uncertain": r"(.+)()",
        "stages": r"([^.]+)\.(set)\.(.+)()" if ".set." in rest else "",
        "data": r"([^.]+)\.(set|columns)\.(.+?)(?:\.(heading|factor|offset|sd))?()",
    }.get(section, "" if section in _PLAIN_TABLES else r"(.+)\.([A-Za-z_]\w*)((?:\.\d+)*)")
    if pattern and (match := re.fullmatch(pattern, rest)):
        *names, indices = match.groups()
        return [section, *(name.strip('"') for name in names if name), *indices.split(".")[1:]]
    path = [section, *rest.split(".")]
    if not all(path):
        raise InputError(f"{key}: expected a dotted key such as material.kappa.")
    return path


def normal(key: str) -> str:
    """Return the usual spelling of a key, so that two spellings can be compared."""
    return ".".join(split(key))


def get(tables: Mapping[str, Any], key: str) -> Any:
    value: Any = tables
    path = split(key)
    while path:
        part, *path = _with_indices_apart(value, path)
        if not isinstance(value, Mapping):
            value = value[_index(value, part, key)]
        elif (name := as_spelt_in(value, part)) in value:
            value = value[name]
        else:
            raise unknown_name(f"{key} is not set in this problem", "entry", part, value)
    return value


def put(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set a value, or remove it with None. Inner tables and lists are copied, not changed."""

    def changed(old: Any, path: list[str]) -> Any:
        if not path:
            return value
        part, *rest = _with_indices_apart(old, path)
        if old is None and part.isdigit() and not rest:
            raise InputError(f"{key}: the list is not set yet. Give all its entries.")
        if old is None or isinstance(old, Mapping):
            part = as_spelt_in(old or {}, part)
            table = {**(old or {}), part: changed((old or {}).get(part), rest)}
            return {name: entry for name, entry in table.items() if entry is not None}
        index = _index(old, part, key)
        return [changed(entry, rest) if i == index else entry for i, entry in enumerate(old)]

    tables.update(changed(tables, split(key)))


def within_its_stage(key: str) -> str:
    """Return "material.mu" for "stages.NAME.set.material.mu", and any other key as it is."""
    table, *path = split(key)
    return path[2] if table == "stages" and path[1:2] == ["set"] and path[2:] else key


def flattened(table: Mapping[str, Any], leaf_keys: Collection[str] = ()) -> dict[str, Any]:
    """Flatten nested tables into dotted keys. A table with one of `leaf_keys` is kept whole."""
    found: dict[str, Any] = {}
    for name, entry in table.items():
        if isinstance(entry, Mapping) and not any(key in entry for key in leaf_keys):
            found |= {f"{name}.{key}": value for key, value in flattened(entry, leaf_keys).items()}
        else:
            found[name] = entry
    return found


def _with_indices_apart(table: Any, path: list[str]) -> list[str]:
    """The table `set` has whole dotted keys, so the index into one of its lists comes with them."""
    name, indices = re.sub(r"(\.\d+)+$", "", path[0]), re.findall(r"\.(\d+)(?=[.\d]*$)", path[0])
    is_entry = isinstance(table, Mapping) and path[0] not in table and is_list(table.get(name))
    return [name, *indices, *path[1:]] if is_entry else path


def as_spelt_in(names: Collection[str], name: str) -> str:
    """Return the name's spelling among some names, which may differ as µ and μ do."""
    alike = [n for n in names if normalize("NFKC", str(n)) == normalize("NFKC", name)]
    return name if name in names or not alike else alike[0]


def _index(entries: Any, part: str, key: str) -> int:
    if not (is_list(entries) and part.isdecimal() and int(part) < len(entries)):
        raise InputError(f"{key}: there is no entry {part!r}. Entries of a list count from 0.")
    return int(part)
