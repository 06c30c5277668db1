"""The table of the history's columns.

The history, its charts, gradients and fits all read it. A new measure is a row here and its
equation in `model.measures`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError, unknown_name
from ..expressions.parser import AXES
from ..schema.quantities import Unit, given, held_axes
from .problem import Problem


class Kind(NamedTuple):
    """Columns of one kind share a panel in charts and a weight in fits.

    A relative kind matters by how far it moves from its start, and not by its size.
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
KINDS = (
    VOLUME,
    PRESSURE,
    DISPLACEMENT,
    FORCE,
    OUTFLOW,
    ENERGY,
    VARIATION,
)  # the most telling first


class Column(NamedTuple):
    """`equation` names its entry of `model.measures.EQUATIONS`, which is given the `arguments`.

    `why_no_derivative` is the reason why it has no derivative, if it has none.
    """

    name: str
    kind: Kind | None
    equation: str
    arguments: tuple[Any, ...] = ()
    why_no_derivative: str = ""


Columns = Mapping[str, Column]


def history_columns(problem: Problem, dimension: int) -> Columns:
    jumps = "the place of an extremum jumps; use a probe"
    rows = [
        Column("t", None, "time", why_no_derivative="it does not depend on any parameter"),
        Column("tv", VARIATION, "total variation"),
        Column("volume", VOLUME, "volume"),
        *(Column(f"volume.{name}", VOLUME, "volume", (name,)) for name in problem.regions),
        Column("strain_energy", ENERGY, "strain energy"),
        Column("p_min", PRESSURE, "extreme", ("p", min), why_no_derivative=jumps),
        Column("p_max", PRESSURE, "extreme", ("p", max), why_no_derivative=jumps),
        Column("newton", None, "iterations", why_no_derivative="it is a count"),
    ]
    for probe in problem.probes:
        rows.append(Column(f"{probe}.p", PRESSURE, "probe", (probe, "p")))
        for axis, letter in enumerate(AXES[:dimension]):
            rows.append(Column(f"{probe}.u{letter}", DISPLACEMENT, "probe", (probe, "u", axis)))
    sides = {side: given(entries) for side, entries in problem.boundary.items()}
    for side in (side for side in sides if any(held_axes(name, dimension) for name in sides[side])):
        for axis, letter in enumerate(AXES[:dimension]):
            rows.append(Column(f"force.{side}.{letter}", FORCE, "force", (side, axis)))
    for side in (side for side in sides if {"pressure", "inflow"} & set(sides[side])):
        rows.append(Column(f"outflow.{side}", OUTFLOW, "outflow", (side,)))
    for name in problem.species:
        field, kind = f"species.{name}", Kind(name, Unit())
        rows.append(Column(f"total.{name}", Kind(f"total {name}", Unit()), "total", (name,)))
        rows.append(Column(f"min.{name}", kind, "extreme", (field, min), why_no_derivative=jumps))
        rows += [
            Column(f"{probe}.{name}", kind, "probe", (probe, field)) for probe in problem.probes
        ]
    columns: dict[str, Column] = {}
    for row in rows:
        columns.setdefault(row.name, row)
    for name, measure in problem.measures.items():
        if name in columns:
            raise InputError(f"measures.{name}: the history has a column of this name already.")
        ((way, text),) = [entry for entry in given(measure).items() if entry[0] != "over"]
        why_no_derivative = "the place of an extremum jumps; use a mean" * (way in ("min", "max"))
        columns[name] = Column(name, Kind(name, Unit()), way, (name, text), why_no_derivative)
    return columns


def differentiable_column(columns: Columns, name: str, where: str) -> Column:
    if name not in columns:
        raise unknown_name(
            where, "column", name, [c.name for c in columns.values() if not c.why_no_derivative]
        )
    if why_no_derivative := columns[name].why_no_derivative:
        raise InputError(f"{where}: {name} cannot be differentiated: {why_no_derivative}.")
    return columns[name]
