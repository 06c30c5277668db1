"""A whole problem, and its form as nested tables addressed by dotted keys."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError, unknown
from . import keys
from .expression import parse
from .schema import QUANTITIES, components, given, key_names
from .sections import (
    Boundary,
    Box,
    Initial,
    Laws,
    Load,
    Material,
    MeshFile,
    Method,
    Region,
    Time,
    Value,
)
from .validation import check_dimension, check_problem

_SECTIONS = {"material": Material, "load": Load, "initial": Initial, "time": Time, "method": Method}
_NAMED_SECTIONS = {"regions": Region, "boundary": Boundary}
_FREE_TABLES = ("probes", "parameters")


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Everything that defines a simulation. It is checked when it is made.

    `mesh` is a `Box`, a `MeshFile` or a Firedrake mesh of simplices.
    """

    mesh: Any
    time: Time
    material: Material = Material()
    load: Load = Load()
    regions: Mapping[Any, Region] = field(default_factory=dict)
    boundary: Mapping[Any, Boundary] = field(default_factory=dict)
    initial: Initial = Initial()
    method: Method = field(default_factory=Method)
    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    parameters: Mapping[str, Value] = field(default_factory=dict)
    laws: Laws = Laws()

    def __post_init__(self) -> None:
        for name, kind in {**_SECTIONS, "laws": Laws}.items():
            _require(name, getattr(self, name), kind)
        for name in (*_NAMED_SECTIONS, *_FREE_TABLES):
            _require(name, getattr(self, name), Mapping)
            object.__setattr__(self, name, {str(k): v for k, v in getattr(self, name).items()})
        for name, kind in _NAMED_SECTIONS.items():
            for group, section in getattr(self, name).items():
                _require(f"{name}.{group}", section, kind)
        object.__setattr__(self, "material", _with_defaults(self.material))
        object.__setattr__(self, "load", _with_defaults(self.load))
        check_problem(self)
        if isinstance(self.mesh, Box):
            check_dimension(self, len(self.mesh.cells))

    def replace(self, changes: Mapping[str, Value]) -> "Problem":
        """A copy with other values, as in `problem.replace({"material.kappa": 1e-2})`."""
        tables = self.tables()
        for key, value in changes.items():
            keys.put(tables, key, value)
        return from_tables(tables, self.laws)

    def __getitem__(self, key: str) -> Value:
        return keys.get(self.tables(), key)

    def tables(self) -> dict[str, Any]:
        """The problem as the nested tables of a case file, with the defaults filled in."""
        described = isinstance(self.mesh, Box | MeshFile)
        tables = {"mesh": given(self.mesh) if described else self.mesh}
        tables |= {name: given(getattr(self, name)) for name in _SECTIONS}
        for name in _NAMED_SECTIONS:
            tables[name] = {group: given(part) for group, part in getattr(self, name).items()}
        return tables | {name: dict(getattr(self, name)) for name in _FREE_TABLES}

    def quantities(self) -> Iterator[tuple[str, str, Value]]:
        """(dotted key, name, value) of every coefficient and datum."""
        sections = {name: getattr(self, name) for name in ("material", "load", "initial")}
        for name in _NAMED_SECTIONS:
            sections |= {f"{name}.{group}": part for group, part in getattr(self, name).items()}
        for prefix, section in sections.items():
            for name, value in given(section).items():
                if name != "where":
                    yield f"{prefix}.{name}", name, value

    def used_parameters(self) -> list[str]:
        """Those that some expression string names."""
        texts = [
            entry for key, _, value in self.quantities() for _, entry in components(key, value)
        ]
        texts += [text for _, text in self.selections()]
        names = {name for text in texts if isinstance(text, str) for name in parse(text).names}
        return [name for name in self.parameters if name in names]

    def selections(self) -> Iterator[tuple[str, str]]:
        """(dotted key, text) of every `where`."""
        for name in _NAMED_SECTIONS:
            for group, section in getattr(self, name).items():
                if section.where is not None:
                    yield f"{name}.{group}.where", section.where


def from_tables(tables: Mapping[str, Any], laws: Laws | None = None) -> Problem:
    known = ["mesh", *_SECTIONS, *_NAMED_SECTIONS, *_FREE_TABLES]
    parts: dict[str, Any] = {}
    for name, table in tables.items():
        if name not in known:
            raise unknown(name, "table", name, known)
        if name == "mesh":
            parts[name] = _mesh(table)
        elif name in _SECTIONS:
            parts[name] = _section(_SECTIONS[name], name, table)
        elif name in _NAMED_SECTIONS:
            parts[name] = {
                group: _section(_NAMED_SECTIONS[name], f"{name}.{group}", entries)
                for group, entries in _table(name, table).items()
            }
        else:
            parts[name] = _table(name, table)
    for name in ("mesh", "time"):
        if name not in parts:
            raise InputError(f"{name}: the table [{name}] is missing.")
    return Problem(**parts, laws=laws or Laws())


def _mesh(table: Any) -> Any:
    if hasattr(table, "topology"):
        return table
    for key in _table("mesh", table):
        if key not in ("cells", "size", "file"):
            raise unknown(f"mesh.{key}", "key", key, ["cells", "size", "file"])
    if "file" in table and len(table) > 1:
        raise InputError("mesh.file: cannot be combined with mesh.cells or mesh.size.")
    return _section(MeshFile if "file" in table else Box, "mesh", table)


def _section(kind: type, prefix: str, table: Any) -> Any:
    names = key_names(kind)
    for key in _table(prefix, table):
        if key not in names:
            raise unknown(f"{prefix}.{key}", "key", key, names)
    for entry in dataclasses.fields(kind):
        required = entry.default is entry.default_factory is dataclasses.MISSING
        if required and entry.name not in table:
            raise InputError(f"{prefix}.{entry.name}: this key is missing.")
    return kind(**{names[key]: value for key, value in table.items()})


def _table(key: str, table: Any) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{key}: must be a table, written [{key}].")
    return table


def _require(key: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{key}: must be a {kind.__name__}, not a {type(value).__name__}.")


def _with_defaults(section: Any) -> Any:
    present = set(given(section)) | {"body_force"}  # its zero needs the mesh's dimension
    if present & {"young", "poisson"}:
        present |= {"mu", "lambda"}
    names = key_names(section)
    defaults = {names[key]: QUANTITIES[key].default for key in names if key not in present}
    return dataclasses.replace(section, **defaults)
