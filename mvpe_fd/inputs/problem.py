"""A whole problem, and its form as nested tables addressed by dotted keys."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError, unknown_name
from ..schema import dotted_keys
from ..schema.quantities import QUANTITIES, given, key_names
from ..schema.sections import Box, Laws, MeshFile, Region, Species, Value
from .unchecked_problem import FREE_TABLES, NAMED_SECTIONS, SECTIONS, UncheckedProblem
from .validation import check_dimension, check_problem


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem(UncheckedProblem):
    """Everything that defines a simulation. It is checked when it is made.

    `mesh` is a `Box`, a `MeshFile` or a Firedrake mesh of simplices. `curves` is [tables].
    """

    inherited: tuple[str, ...] = field(init=False, repr=False)  # the material's defaulted keys

    def __post_init__(self) -> None:
        for name, kind in {**SECTIONS, "laws": Laws}.items():
            _require(name, getattr(self, name), kind)
        for name in (*NAMED_SECTIONS, *FREE_TABLES.values()):
            _require(name, getattr(self, name), Mapping)
            object.__setattr__(self, name, {str(k): v for k, v in getattr(self, name).items()})
        for name, kind in NAMED_SECTIONS.items():
            for group, section in getattr(self, name).items():
                _require(f"{name}.{group}", section, kind)
        for name, region in self.regions.items():
            self.regions[name] = _with_species(f"regions.{name}.species", region)  # type: ignore[index]
        stated, material = given(self.material), _with_defaults(self.material)
        object.__setattr__(self, "inherited", tuple(k for k in given(material) if k not in stated))
        object.__setattr__(self, "material", material)
        object.__setattr__(self, "load", _with_defaults(self.load))
        check_problem(self)
        if isinstance(self.mesh, Box):
            check_dimension(self, len(self.mesh.cells), bool(self.mesh.axisymmetric))

    def replace(self, changes: Mapping[str, Value]) -> "Problem":
        """A copy with other values, as in `problem.replace({"material.kappa": 1e-2})`."""
        tables = self.tables()
        for name in self.inherited:
            del tables["material"][name]
        for key, value in changes.items():
            dotted_keys.put(tables, key, value)
        return from_tables(tables, self.laws)

    def __getitem__(self, key: str) -> Value:
        return dotted_keys.get(self.tables(), key)

    def tables(self) -> dict[str, Any]:
        """The problem as the nested tables of a case file, with the defaults filled in."""
        described = isinstance(self.mesh, Box | MeshFile)
        tables = {"mesh": given(self.mesh) if described else self.mesh}
        tables |= {name: given(getattr(self, name)) for name in SECTIONS}
        for name in NAMED_SECTIONS:
            tables[name] = {group: given(part) for group, part in getattr(self, name).items()}
        for region in (region for region in tables["regions"].values() if "species" in region):
            region["species"] = {name: given(own) for name, own in region["species"].items()}
        return tables | {name: dict(getattr(self, own)) for name, own in FREE_TABLES.items()}


def from_tables(tables: Mapping[str, Any], laws: Laws | None = None) -> Problem:
    known = ["mesh", *SECTIONS, *NAMED_SECTIONS, *FREE_TABLES]
    parts: dict[str, Any] = {}
    for name, table in tables.items():
        if name not in known:
            raise unknown_name(name, "table", name, known)
        if name == "mesh":
            parts[name] = _mesh(table)
        elif name in SECTIONS:
            parts[name] = _section(SECTIONS[name], name, table)
        elif name in NAMED_SECTIONS:
            parts[name] = {
                group: _section(NAMED_SECTIONS[name], f"{name}.{group}", entries)
                for group, entries in _table(name, table).items()
            }
        else:
            parts[FREE_TABLES[name]] = _table(name, table)
    for name in ("mesh", "time"):
        if name not in parts:
            raise InputError(f"{name}: the table [{name}] is missing.")
    return Problem(**parts, laws=laws or Laws())


def _mesh(table: Any) -> Any:
    if hasattr(table, "topology"):
        return table
    known = key_names(Box) | key_names(MeshFile)
    for key in _table("mesh", table):
        if key not in known:
            raise unknown_name(f"mesh.{key}", "key", key, known)
    if "file" in table and {"cells", "size"} & set(table):
        raise InputError("mesh.file: cannot be combined with mesh.cells or mesh.size.")
    return _section(MeshFile if "file" in table else Box, "mesh", table)


def _section(kind: type, prefix: str, table: Any) -> Any:
    names = key_names(kind)
    for key in _table(prefix, table):
        if key not in names:
            raise unknown_name(f"{prefix}.{key}", "key", key, names)
    for entry in dataclasses.fields(kind):
        required = entry.default is entry.default_factory is dataclasses.MISSING
        if required and entry.name not in table:
            raise InputError(f"{prefix}.{entry.name}: this key is missing.")
    return kind(**{names[key]: value for key, value in table.items()})


def _with_species(key: str, region: Region) -> Region:
    """With `Species` in place of their tables."""
    if region.species is None:
        return region
    species = {
        name: own if isinstance(own, Species) else _section(Species, f"{key}.{name}", own)
        for name, own in _table(key, region.species).items()
    }
    return dataclasses.replace(region, species=species)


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
