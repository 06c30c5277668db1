"""The table of the history's columns.

The history, its charts, gradients and fits all read it. A new measure is a row here and its
equation in `model.measures`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError, unknown
from .expression import AXES
from .problem import Problem
from .schema import Unit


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
KINDS = (VOLUME, PRESSURE, DISPLACEMENT, ENERGY, VARIATION)  # the most telling first


class Column(NamedTuple):
    """`equation` names its entry of `model.measures.EQUATIONS`, which is given the `arguments`.

    `obstacle` is the reason why it has no derivative, if it has none.
    """

    name: str
    kind: Kind | None
    equation: str
    arguments: tuple[Any, ...] = ()
    obstacle: str = ""


Columns = Mapping[str, Column]


def history_columns(problem: Problem, dimension: int) -> Columns:
    jumps = "the place of an extremum jumps; use a probe"
    rows = [
        Column("t", None, "time", obstacle="it does not depend on any parameter"),
        Column("tv", VARIATION, "total variation"),
        Column("volume", VOLUME, "volume"),
        *(Column(f"volume.{name}", VOLUME, "volume", (name,)) for name in problem.regions),
        Column("strain_energy", ENERGY, "strain energy"),
        Column("p_min", PRESSURE, "extreme", ("p", min), obstacle=jumps),
        Column("p_max", PRESSURE, "extreme", ("p", max), obstacle=jumps),
        Column("newton", None, "iterations", obstacle="it is a count"),
    ]
    for probe in problem.probes:
        rows.append(Column(f"{probe}.p", PRESSURE, "probe", (probe, "p")))
        for axis, letter in enumerate(AXES[:dimension]):
            rows.append(Column(f"{probe}.u{letter}", DISPLACEMENT, "probe", (probe, "u", axis)))
    return {row.name: row for row in rows}


def differentiable_column(columns: Columns, name: str, where: str) -> Column:
    if name not in columns:
        raise unknown(where, "column", name, [c.name for c in columns.values() if not c.obstacle])
    if obstacle := columns[name].obstacle:
        raise InputError(f"{where}: {name} cannot be differentiated: {obstacle}.")
    return columns[name]
