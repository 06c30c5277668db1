"""A whole problem, and its form as nested tables addressed by dotted keys."""

import dataclasses
import difflib
import inspect
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..physics import built_in  # noqa: F401
from ..physics.boundary_condition import CONDITIONS
from ..physics.species.table import Species
from ..physics.term import TERMS
from . import dotted_keys
from .defaults import PAPERS_TISSUE, defaults_of, has_own_stiffness, require_a_whole_material
from .frozen import Table, frozen
from .quantities import given, key_names
from .sections import Boundary, Box, Laws, Material, MeshFile, Region, Section, Stage, Time, Value
from .solid_laws import law_in, owner_of, stated_laws
from .stage_checks import changes_in
from .stage_info import StageInfo
from .unchecked_problem import (
    FORMAT,
    FREE_TABLES,
    LOAD_EXTENSION,
    NAMED_SECTIONS,
    SECTIONS,
    UncheckedProblem,
    named_sections,
)
from .validation import check_dimension, check_problem


@dataclass(frozen=True, kw_only=True, eq=False, repr=False, init=False)
class Problem(UncheckedProblem):
    """Everything that defines a simulation. It is checked when it is made, and never changes.

    Its arguments are the tables of a case file. A *value* in any of them is a number, an expression
    such as "exp(-t) * x", a UFL expression or Function, or a function (x, t) that returns UFL. Any
    consistent units will do. A mistake raises `InputError`, which names the key.

    Parameters
    ----------
    mesh : Box, MeshFile, or a Firedrake mesh of simplices
    time : Time
        With `stages`, it may be left out.
    stages : dict of Stage
        The parts of a protocol, in order.
    material, load, initial : Material, Load, Initial
        The tissue, the sources within it, and its state at t = 0.
    regions, boundary : dict of Region, dict of Boundary
        By the name or number of a group of the mesh. The sides of a `Box` are "left" and "right",
        "bottom" and "top", "back" and "front". A new name needs a `where`.
    fibres, relaxation, species : dict of Fibres, dict of Relaxation, dict of Species
    swelling : dict of Swelling
        Osmotic pressures, which add up.
    tools : dict of Tool
        Rigid platens and indenters. The table of a `Term` of your own is likewise an argument: a
        dict with, for each name, a dict of its keys.
    probes : dict
        The initial coordinates of points whose pressure and displacement the history follows.
    measures : dict of Measure
        Further columns of the history.
    parameters, curves : dict
        Named numbers or expressions, and tables of rows (x, y), for use in expressions.
    method, laws, output, units : Method, Laws, Output, Units
    data : dict of Experiment
        Measurements for `fit`.
    uncertain : dict
        For `uncertainty`: by dotted key, a distribution such as {"uniform": [0.3, 1]}.
    format : int
        That of its case file.
    tables
        The tables above by name, without `mesh` and `time`.

    Examples
    --------
    A column drains under a load, and settles by the load over 2μ + λ:

    >>> problem = mv.Problem(
    ...     mesh=mv.Box([20]),
    ...     material=mv.Material(mu=0.5, lambda_=1, kappa=1),
    ...     boundary={
    ...         "left": mv.Boundary(velocity=[0]),
    ...         "right": mv.Boundary(normal_traction=-0.002, pressure=0),
    ...     },
    ...     probes={"top": [1]},
    ...     time=mv.Time(end=10),
    ... )
    >>> round(mv.Simulation(problem).solve().measures["top.ux"], 5)
    -0.001
    >>> stiffer = problem.replace({"material.mu": 2})

    `run` writes results and pictures. `sensitivity`, `sweep` and `fit` also take a problem.
    """

    def __init__(self, *, mesh: Any, time: Time = Time(), **tables: Any) -> None:  # noqa: B008
        stated = {**tables.pop("terms", {}), **{n: tables.pop(n) for n in TERMS if n in tables}}
        known = [*inspect.signature(UncheckedProblem).parameters, *TERMS]
        for name in tables.keys() - known:
            raise TypeError(str(unknown_name("Problem", "argument", name, known)))
        terms = {name: _sections_of_term(name, stated.get(name, {})) for name in TERMS}
        terms = {name: sections for name, sections in terms.items() if sections}
        mesh, time, terms, tables = map(frozen, (mesh, time, terms, tables))
        UncheckedProblem.__init__(self, mesh=mesh, time=time, terms=terms, **tables)
        self._check_types()
        defaults = defaults_of(self)
        object.__setattr__(self, "inherited", tuple(defaults))
        for key, value in defaults.items():
            table, name = key.split(".")
            object.__setattr__(self, table, _with_entry(getattr(self, table), name, value))
        check_problem(self)
        # Until there is a mesh, each region may cover all of it.
        require_a_whole_material(self, dict.fromkeys(self.regions, np.ones(1, dtype=bool)), 1)
        if isinstance(self.mesh, Box):
            check_dimension(self, len(self.mesh.cells), bool(self.mesh.axisymmetric))

    def _check_types(self) -> None:
        """Check the class of each section, and make the names in the tables text."""
        for name, kind in {**SECTIONS, "laws": Laws}.items():
            _require(name, getattr(self, name), kind)
        for name in (*NAMED_SECTIONS, *FREE_TABLES.values()):
            _require(name, getattr(self, name), Mapping)
            object.__setattr__(
                self, name, Table((str(k), v) for k, v in getattr(self, name).items())
            )
        for name, kind in NAMED_SECTIONS.items():
            for group, section in getattr(self, name).items():
                _require(f"{name}.{group}", section, kind)
        regions = {n: _with_species(f"regions.{n}.species", own) for n, own in self.regions.items()}
        object.__setattr__(self, "regions", Table(regions))
        stages = {n: _with_dotted_keys(f"stages.{n}", own) for n, own in self.stages.items()}
        object.__setattr__(self, "stages", Table(stages))
        _check_extra_keys(self)

    def replace(self, changes: Mapping[str, Value]) -> "Problem":
        """Return a copy with other values by dotted key. A value of None removes its key.

        It acts as an edit of the case file would, so defaults are chosen afresh.
        "laws.stress" and the like replace one of the `Laws`, and "laws" all of them.
        """
        tables, laws = self.tables(), self.laws
        for key in self.inherited:
            dotted_keys.put(tables, key, None)
        for key, value in changes.items():
            if key == "laws":
                laws = value or Laws()
            elif key.startswith("laws."):
                laws = _section(Laws, "laws", {**given(laws), key.removeprefix("laws."): value})
            else:
                require_a_section(tables, key)
                dotted_keys.put(tables, key, value)
        return from_tables(tables, laws, self.format)

    def __repr__(self) -> str:
        """List the parts that are not empty, one to a line."""
        parts = {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(self)}
        del parts["format"], parts["inherited"], parts["stage"]
        parts |= parts.pop("terms")
        lines = [
            f"    {name}={part!r},\n"
            for name, part in parts.items()
            if (given(part) if dataclasses.is_dataclass(part) else part != {})
        ]
        return f"Problem(\n{''.join(lines)})"

    def __getitem__(self, key: str) -> Value:
        tables = self.tables() | {"laws": given(self.laws)}
        require_a_section(tables, key)
        return dotted_keys.get(tables, key)

    def tables(self) -> dict[str, Any]:
        """Return the problem as the nested tables of a case file, with the defaults filled in."""
        described = isinstance(self.mesh, Box | MeshFile)
        tables = {"mesh": given(self.mesh) if described else self.mesh}
        tables |= {name: given(getattr(self, name)) for name in SECTIONS}
        for name in named_sections():
            tables[name] = {group: given(part) for group, part in getattr(self, name).items()}
        for region in (region for region in tables["regions"].values() if "species" in region):
            region["species"] = {name: given(own) for name, own in region["species"].items()}
        return tables | {name: dict(getattr(self, own)) for name, own in FREE_TABLES.items()}


def varied(problem: Problem, changes: Mapping[str, Value]) -> Problem:
    """Do as `Problem.replace` for a study, in which the paper's tissue keeps its other values."""
    kept = [] if has_own_stiffness(problem) else [*PAPERS_TISSUE, "law"]
    material = given(problem.material)
    return problem.replace({f"material.{name}": material[name] for name in kept} | dict(changes))


def with_dimension(problem: Problem, dimension: int) -> Problem:
    """Return the problem with the default that had to wait until its mesh file was read."""
    is_unsuited = dimension == 1 and problem.method.degree == 2
    if is_unsuited and "method.degree" in problem.inherited:
        return problem.replace({"method.degree": 1})
    return problem


def require_a_section(tables: Mapping[str, Any], key: str) -> None:
    """Refuse a bare name, such as xi, and suggest the dotted keys that it may stand for."""
    name = key.strip()
    if "." in name:
        return
    sections = {"parameters": tables.get("parameters")}
    sections |= {section: key_names(kind) for section, kind in SECTIONS.items()}
    homes = [s for s, keys in sections.items() if isinstance(keys, Mapping) and name in keys]
    hint = f"Did you mean {homes[0]}.{name}?" if homes else "One such is material.kappa."
    raise InputError(f"{key}: expected a dotted key. {hint}")


def from_tables(
    tables: Mapping[str, Any],
    laws: Laws | None = None,
    version: int = FORMAT,
    stage: StageInfo | None = None,
) -> Problem:
    """Make a problem from the nested tables of a case file."""
    named = named_sections()
    known = ["mesh", *SECTIONS, *named, *FREE_TABLES]
    parts: dict[str, Any] = {}
    law = law_in("material", _table("material", tables.get("material", {})))

    def section(kind: type, prefix: str, table: Any) -> Any:
        extra: Collection[str] = _extra_conditions() if kind is Boundary else ()
        if issubclass(kind, Material):
            extra = law_in(prefix, _table(prefix, table), law.name).keys
        return _section(kind, prefix, table, extra)

    for name, table in tables.items():
        if name not in known:
            error = unknown_name(name, "table", name, known)
            if difflib.get_close_matches(name, known) or not isinstance(table, Mapping):
                raise error
            raise InputError(f"{error} For a term of your own, {LOAD_EXTENSION}")
        if name == "mesh":
            parts[name] = _mesh(table)
        elif name in SECTIONS:
            parts[name] = section(SECTIONS[name], name, table)
        elif name in named:
            parts[name] = {
                group: section(named[name], f"{name}.{group}", entries)
                for group, entries in _table(name, table).items()
            }
        else:
            parts[FREE_TABLES[name]] = _table(name, table)
    for name in ("mesh",) if parts.get("stages") else ("mesh", "time"):
        if name not in parts:
            raise InputError(f"{name}: the table [{name}] is missing.")
    return Problem(**parts, laws=laws or Laws(), format=version, stage=stage or StageInfo())


def _mesh(table: Any) -> Any:
    if hasattr(table, "topology"):
        return table
    _refuse_unknown_keys("mesh", _table("mesh", table), key_names(Box) | key_names(MeshFile))
    if "file" in table and {"cells", "size"} & set(table):
        raise InputError("mesh.file: cannot be combined with mesh.cells or mesh.size.")
    if "file" in table and "grading" in table:
        raise InputError("mesh.grading: only a box can be graded, and not a mesh file.")
    return _section(MeshFile if "file" in table else Box, "mesh", table)


def _section(kind: type, prefix: str, table: Any, extra_keys: Collection[str] = ()) -> Any:
    """Make a section from its table. `extra_keys` are those of the user's law or conditions."""
    names, (parent, _, last) = key_names(kind), prefix.rpartition(".")
    if parent and last in names and not isinstance(table, Mapping):
        raise InputError(f"{prefix}: its table needs a name of your own, as in [{parent}.NAME].")
    _refuse_unknown_keys(prefix, _table(prefix, table), [*names, *extra_keys])
    for entry in dataclasses.fields(kind):
        required = entry.default is entry.default_factory is dataclasses.MISSING
        if required and (key := entry.name.rstrip("_")) not in table:
            raise InputError(f"{prefix}.{key}: this key is missing.")
    arguments = {names[key]: value for key, value in table.items() if key in names}
    if extra := {key: value for key, value in table.items() if key not in names}:
        arguments["extra"] = extra
    return kind(**arguments)


def _sections_of_term(table: str, sections: Any) -> dict[str, Section]:
    """Return the sections in a term's table, each of which may be given as a dict."""
    _require(table, sections, Mapping)
    kind, found = TERMS[table].section, {}
    for name, own in sections.items():
        if isinstance(own, Section) and own.table == table and not isinstance(own, kind):
            own = given(own)  # its class has been defined again, as in a notebook
        found[str(name)] = own if isinstance(own, kind) else _section(kind, f"{table}.{name}", own)
    return found


def _refuse_unknown_keys(prefix: str, table: Mapping[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key in known:
            continue
        error = unknown_name(f"{prefix}.{key}", "key", str(key), known)
        if owner_of(key) and prefix.startswith(("material", "regions.")):
            raise InputError(f"{error} {owner_of(key)}")
        if prefix.startswith("boundary.") and not difflib.get_close_matches(str(key), known):
            raise InputError(f"{error} For a condition of your own, {LOAD_EXTENSION}")
        raise error


def _extra_conditions() -> list[str]:
    return [name for name in CONDITIONS if name not in key_names(Boundary)]


def _check_extra_keys(problem: Problem) -> None:
    sections: dict[str, Any] = {"material": problem.material}
    sections |= {f"regions.{name}": region for name, region in problem.regions.items()}
    sections |= {f"boundary.{name}": side for name, side in problem.boundary.items()}
    inherited = stated_laws(problem)[""].name
    for prefix, section in sections.items():
        known: Collection[str] = _extra_conditions()
        if isinstance(section, Material):
            known = law_in(prefix, vars(section), inherited).keys
        _refuse_unknown_keys(prefix, _table(f"{prefix}.extra", section.extra or {}), known)


def _with_species(key: str, region: Region) -> Region:
    """Return the region with a `Species` in place of each table of a species."""
    if region.species is None:
        return region
    species = {
        name: own if isinstance(own, Species) else _section(Species, f"{key}.{name}", own)
        for name, own in _table(key, region.species).items()
    }
    return dataclasses.replace(region, species=species)


def _with_dotted_keys(prefix: str, stage: Stage) -> Stage:
    changes = {dotted_keys.normal(k): v for k, v in changes_in(prefix, stage.set).items()}
    return dataclasses.replace(stage, set=Table(changes) or None)


def _table(key: str, table: Any) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{key}: must be a table, written [{key}].")
    return table


def _require(key: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{key}: must be a {kind.__name__}, not a {type(value).__name__}.")


def _with_entry(section: Any, key: str, value: Value) -> Any:
    if key in (names := key_names(section)):
        return dataclasses.replace(section, **{names[key]: value})
    return dataclasses.replace(section, extra={**(section.extra or {}), key: value})
