"""The fields that make up the state. Spaces, steps, the adjoint and the output work on these."""

from typing import NamedTuple

from ..case.quantities import SCALAR, VECTOR

P1, DG0 = ("CG", 1), ("DG", 0)
SOLVED, UPDATED = "solved", "updated"
ELIMINATED = "eliminated"  # a strain, which the preconditioner eliminates in each cell
INNER = "inner"  # the pressure within one material, at the vertices where it may jump
NUMBER = "number"  # one unknown for the whole body, with a constraint. Each cell holds a copy.
# What the surroundings must supply at each node to keep a prescribed motion or pressure.
REACTIONS = {"w": "force", "p": "inflow"}
STEP = "step"  # the length of the step that led to a state, for terms that need it
# The pressure as the results have it, if it jumps between materials.
BROKEN_PRESSURE = "p.broken"
# Among test and trial functions, that of the field "p" itself, which is continuous.
CONTINUOUS = "p.continuous"
# Where κ = 0, this share of a cell's storage ties that field to the inner pressure.
LEAST_EXCHANGE = 1e-12


class StateField(NamedTuple):
    """A field that a `Term` adds to the state. It starts at zero, unless the term says otherwise.

    Parameters
    ----------
    name : str
        Its name in `f.state`, among the test functions and in the results.
    role : "solved" or "updated"
        Newton's method finds a solved field, which must be a scalar that is linear in each cell.
        The term's `updates` give an updated field, which must be dimensionless.
    rank : int
        0 for a scalar, 1 for a vector, or 2 for a symmetric tensor.
    element : tuple
        The family, "CG" or "DG", and the degree.
    is_result : bool
        If not, only checkpoints keep it. A scalar result is also a name in expressions.

    Examples
    --------
    >>> largest_strain = mv.StateField("reached", "updated", element=("DG", 0))
    """

    name: str
    role: str = SOLVED
    rank: int = SCALAR
    element: tuple[str, int] = P1
    is_result: bool = True


def core_fields(degree: int) -> list[StateField]:
    """The displacement, the velocity and the pressure."""
    motion = ("CG", degree)
    return [
        StateField("u", UPDATED, VECTOR, motion),
        StateField("w", SOLVED, VECTOR, motion),
        StateField("p"),
    ]


def short_name(field: str) -> str:
    """Return the name by which expressions and columns know a field."""
    return field.removeprefix("species.")


def array_name(field: str) -> str:
    """Return a field's name in final.npz and ParaView, where "cells" is taken by the mesh."""
    return field if field == "species.cells" else short_name(field)


def of_branch(field: str, branch: str) -> str:
    """Return the name of a Maxwell branch's own field. The branch "" is the solid."""
    return f"{field}.{branch}" if branch else field
