"""The table of the history's columns.

The history, its graphs, gradients and fits all read it. A new column is a row here, and a formula
in `model.measures`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError, unknown_name
from ..physics.tools.table import sides_of
from .expressions.parser import AXES
from .no_fluid import has_fluid
from .problem import Problem
from .quantities import Unit, given
from .unchecked_problem import conditions_on


class Kind(NamedTuple):
    """The physical quantity in a column. Columns of one kind share a graph, and a weight in fits.

    If it `is_relative`, what matters is its change from the start and not its size.
    """

    label: str
    unit: Unit
    is_relative: bool = False


VOLUME = Kind("volume", Unit(volume=1), is_relative=True)
PRESSURE = Kind("pressure", Unit(stress=1))
DISPLACEMENT = Kind("displacement", Unit(length=1))
ENERGY = Kind("strain energy", Unit(stress=1, volume=1))
VARIATION = Kind("total variation of the pressure", Unit(stress=1, volume=1, length=-1))
FORCE = Kind("force", Unit(stress=1, volume=1, length=-1))
OUTFLOW = Kind("outflow", Unit(volume=1, time=-1))
AREA = Kind("contact area", Unit(volume=1, length=-1))
# In the order of the graphs.
KINDS = (VOLUME, PRESSURE, DISPLACEMENT, FORCE, AREA, OUTFLOW, ENERGY, VARIATION)


class Column(NamedTuple):
    """One column: `model.measures.FORMULAS[formula]`, which is given the `arguments`."""

    name: str
    kind: Kind | None
    formula: str
    arguments: tuple[Any, ...] = ()
    why_no_derivative: str = ""


Columns = Mapping[str, Column]


def history_columns(problem: Problem, dimension: int) -> Columns:
    moves = "the place of an extremum jumps; use a probe"
    rows = [
        Column("t", None, "time", why_no_derivative="it does not depend on any parameter"),
        Column("tv", VARIATION, "total variation"),
        Column("volume", VOLUME, "volume"),
        *(Column(f"volume.{name}", VOLUME, "volume", (name,)) for name in problem.regions),
        Column("strain_energy", ENERGY, "strain energy"),
        Column("p_min", PRESSURE, "extreme", ("p", min), why_no_derivative=moves),
        Column("p_max", PRESSURE, "extreme", ("p", max), why_no_derivative=moves),
        Column("newton", None, "iterations", why_no_derivative="it is a count"),
    ]
    for probe in problem.probes:
        rows.append(Column(f"{probe}.p", PRESSURE, "probe", (probe, "p")))
        for axis, letter in enumerate(AXES[:dimension]):
            rows.append(Column(f"{probe}.u{letter}", DISPLACEMENT, "probe", (probe, "u", axis)))
    rows += _forces(_sides_with_a_column(problem, "w"), dimension)
    for side in _sides_with_a_column(problem, "p") if has_fluid(problem) else []:
        rows.append(Column(f"outflow.{side}", OUTFLOW, "outflow", (side,)))
    for name in problem.tools:
        rows += _of_a_tool(problem, name)
    for name in problem.species:
        field, kind = f"species.{name}", Kind(name, Unit())
        rows.append(Column(f"total.{name}", Kind(f"total {name}", Unit()), "total", (name,)))
        rows.append(Column(f"min.{name}", kind, "extreme", (field, min), why_no_derivative=moves))
        rows += [
            Column(f"{probe}.{name}", kind, "probe", (probe, field)) for probe in problem.probes
        ]
    columns: dict[str, Column] = {}
    for row in rows:  # two may have one name, if names of probes or regions hold dots
        columns.setdefault(row.name, row)
    for name, measure in problem.measures.items():
        if name in columns:
            raise InputError(f"measures.{name}: the history has a column of this name already.")
        reduction = next(key for key in given(measure) if key != "over")  # integral, mean, …
        text = given(measure)[reduction]
        why = "the place of an extremum jumps; use a mean" if reduction in ("min", "max") else ""
        columns[name] = Column(name, Kind(name, Unit()), reduction, (name, text), why)
    return columns


def differentiable_column(columns: Columns, name: str, where: str) -> Column:
    if name not in columns:
        raise unknown_name(
            where, "column", name, [c.name for c in columns.values() if not c.why_no_derivative]
        )
    if why_no_derivative := columns[name].why_no_derivative:
        raise InputError(f"{where}: {name} cannot be differentiated: {why_no_derivative}.")
    return columns[name]


def _of_a_tool(problem: Problem, name: str) -> list[Column]:
    rows = [
        Column(f"force.{name}", FORCE, "tool force", (name,)),
        Column(f"displacement.{name}", DISPLACEMENT, "travel", (name,)),
        Column(f"area.{name}", AREA, "contact area", (name,), "it grows node by node"),
    ]
    drained = [side for side, stated in problem.boundary.items() if stated.pressure is not None]
    # The outflow of a side with a pressure includes that under a porous tool.
    is_porous = problem.tools[name].porous and has_fluid(problem)
    if is_porous and set(sides_of(problem.tools[name])).difference(drained):
        rows.append(Column(f"outflow.{name}", OUTFLOW, "tool outflow", (name,)))
    return rows


def _forces(sides: list[str], dimension: int) -> list[Column]:
    return [
        Column(f"force.{side}.{letter}", FORCE, "force", (side, axis))
        for side in sides
        for axis, letter in enumerate(AXES[:dimension])
    ]


def _sides_with_a_column(problem: Problem, field: str) -> list[str]:
    return [
        side
        for side in problem.boundary
        if any(c.has_column and c.field == field for c in conditions_on(problem, side))
    ]
