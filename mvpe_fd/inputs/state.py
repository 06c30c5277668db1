"""The table of the state's fields.

Spaces, stepping, scaling, the tape, checkpoints and output all read it. A new field is a row here
and its equation in `model.step`.
"""

from typing import NamedTuple

from .problem import Problem
from .schema import SCALAR, TENSOR, VECTOR


class StateField(NamedTuple):
    """`name` is the field's name in files, and `meaning` that in `Fields`, `State` and [initial].

    A field is solved for by Newton's method, or else updated after it. One that is no result is
    kept in checkpoints alone. A tensor is symmetric, and stored as its upper triangle.
    """

    name: str
    meaning: str
    label: str
    rank: int
    element: tuple[str, int]
    is_solved: bool = True
    is_result: bool = True

    @property
    def is_continuous(self) -> bool:
        return self.element[0] == "CG"


P1, DG0 = ("CG", 1), ("DG", 0)


def state_fields(problem: Problem) -> dict[str, StateField]:
    strain_element = P1 if problem.method.strain == "P1" else DG0
    rows = [
        StateField("u", "displacement", "displacement $|u|$", VECTOR, P1, is_solved=False),
        StateField("w", "velocity", "velocity $|w|$", VECTOR, P1),
        StateField("p", "pressure", "pressure $p$", SCALAR, P1),
        StateField("strain", "strain", r"strain $|\varepsilon|$", TENSOR, strain_element),
    ]
    if problem.method.beta == "auto":
        label = "memory of the stabilisation"
        rows.append(StateField("g", "memory", label, VECTOR, DG0, is_solved=False, is_result=False))
    return {row.name: row for row in rows}
