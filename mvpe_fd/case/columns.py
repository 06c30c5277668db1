"""What a column of the history holds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .quantities import Unit


class Kind(NamedTuple):
    """The physical quantity in a column. Columns of one kind share a graph, and a weight in fits.

    If it `is_relative`, what matters is its change from the start and not its size. If it
    `grows`, it may multiply, and so may an error in it.
    """

    label: str
    unit: Unit
    is_relative: bool = False
    grows: bool = False


VOLUME = Kind("volume", Unit(volume=1), is_relative=True, grows=True)
PRESSURE = Kind("pressure", Unit(stress=1))
DISPLACEMENT = Kind("displacement", Unit(length=1))
ENERGY = Kind("strain energy", Unit(stress=1, volume=1))
VARIATION = Kind("total variation of the pressure", Unit(stress=1, volume=1, length=-1))
FORCE = Kind("force", Unit(stress=1, volume=1, length=-1))
TORQUE = Kind("torque", Unit(stress=1, volume=1))
OUTFLOW = Kind("outflow", Unit(volume=1, time=-1))
AREA = Kind("contact area", Unit(volume=1, length=-1))
PHASE = Kind("phase, in degrees", Unit())
RESPONSE_PARTS = ("in_phase", "out_of_phase", "amplitude", "phase")  # of a column that oscillates
OF_REACTIONS = {FORCE, TORQUE, OUTFLOW}  # the kinds that may read the reactions
# In the order of the graphs.
KINDS = (VOLUME, PRESSURE, DISPLACEMENT, FORCE, TORQUE, AREA, OUTFLOW, ENERGY, VARIATION)


class Column(NamedTuple):
    """One column: `model.measures.FORMULAS[formula]`, which is given the `arguments`.

    Adaptive steps control the error of one that `is_controlled`, beside those of the fields. One
    that `is_rough` jumps as nodes touch a tool, so its error is not judged.
    """

    name: str
    kind: Kind | None
    formula: str
    arguments: tuple[Any, ...] = ()
    why_no_derivative: str = ""
    is_controlled: bool = False
    is_rough: bool = False


Columns = Mapping[str, Column]
JUMPS = "the place of an extremum jumps; use a probe"
