"""The table of the state's fields.

Spaces, stepping, scaling, the tape, checkpoints and output all read it. A new field is a row here
and its equation in `model.step`.
"""

from typing import NamedTuple

from ..schema.quantities import SCALAR, TENSOR, VECTOR, Unit
from .problem import Problem
from .species_names import array_name


class StateField(NamedTuple):
    """`name` is the field's name in files, and `meaning` that in `Fields`, `State` and [initial].

    A field is solved for by Newton's method, or else updated after it. One that is no result is
    kept in checkpoints alone. A tensor is symmetric, and stored as its upper triangle.
    """

    name: str
    meaning: str
    symbol: str
    unit: Unit
    rank: int
    element: tuple[str, int]
    is_solved: bool = True
    is_result: bool = True
    species: str = ""

    @property
    def array(self) -> str:
        """Its name in final.npz and ParaView."""
        return array_name(self.species) if self.species else self.name

    @property
    def is_continuous(self) -> bool:
        return self.element[0] == "CG"


P1, DG0 = ("CG", 1), ("DG", 0)
DISPLACEMENT = StateField("u", "displacement", "$u$", Unit(length=1), VECTOR, P1, is_solved=False)
VELOCITY = StateField("w", "velocity", "$w$", Unit(length=1, time=-1), VECTOR, P1)
PRESSURE = StateField("p", "pressure", "$p$", Unit(stress=1), SCALAR, P1)
STRAIN = StateField("strain", "strain", r"$\varepsilon$", Unit(), TENSOR, DG0)
# What the surroundings must supply at each vertex to keep a prescribed motion or pressure.
REACTIONS = {
    "w": StateField(
        "force", "force", "$f$", Unit(stress=1, volume=1, length=-1), VECTOR, P1, False, False
    ),
    "p": StateField("inflow", "inflow", "$q$", Unit(volume=1, time=-1), SCALAR, P1, False, False),
}
MEMORY = StateField(
    "g", "memory", "$g$", Unit(stress=1, length=-1), VECTOR, DG0, is_solved=False, is_result=False
)


def species_field(name: str) -> StateField:
    return StateField(f"species.{name}", name, name, Unit(), SCALAR, P1, species=name)


def state_fields(problem: Problem) -> dict[str, StateField]:
    degree = int(problem.method.degree or 1)
    motion, strain = ("CG", degree), P1 if problem.method.strain == "P1" else ("DG", degree - 1)
    rows = [
        DISPLACEMENT._replace(element=motion),
        VELOCITY._replace(element=motion),
        PRESSURE,
        STRAIN._replace(element=strain),
        REACTIONS["w"]._replace(element=motion),
        REACTIONS["p"],
        *map(species_field, problem.species),
    ]
    if problem.method.beta == "auto":
        rows.append(MEMORY)
    return {row.name: row for row in rows}
