"""The table of the fields that make up the state.

Spaces, time stepping, the adjoint, checkpoints and output all read it. A new field is a row here,
and an equation in `model.step_forms`.
"""

from typing import NamedTuple

import numpy as np

from ..case.problem import Problem
from ..case.quantities import SCALAR, TENSOR, VECTOR, Unit
from ..case.solid_laws import (
    has_hyperelastic_law,
    has_rate_law,
    internal_fields,
    material_keys,
    stated_laws,
)
from .species.table import array_name
from .tools.table import sticks


class StateField(NamedTuple):
    """One field of the state. A tensor is symmetric, and stored as its upper triangle.

    `name` is its name in files, and `meaning` its name in `Fields`, `State` and [initial]. Newton's
    method finds a field that `is_solved`; any other is computed from these after each step. A field
    that is no result is kept only in checkpoints.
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
    def branch(self) -> str:
        """The Maxwell branch whose strain it is, or "" for the solid's."""
        return self.name.partition(".")[2]

    @property
    def is_continuous(self) -> bool:
        return self.element[0] == "CG"


INTERNAL = "internal."  # starts the name of an internal field of the solid's law
P1, DG0 = ("CG", 1), ("DG", 0)
DISPLACEMENT = StateField("u", "displacement", "$u$", Unit(length=1), VECTOR, P1, is_solved=False)
VELOCITY = StateField("w", "velocity", "$w$", Unit(length=1, time=-1), VECTOR, P1)
PRESSURE = StateField("p", "pressure", "$p$", Unit(stress=1), SCALAR, P1)
STRAIN = StateField("strain", "strain", r"$\varepsilon$", Unit(), TENSOR, DG0)
# (G − I)/2, where G is the inverse of a hyperelastic solid's growth metric. At small strain, the
# elastic strain is sym ∇u plus this.
INELASTIC = StateField("inelastic", "inelastic", "$G$", Unit(), TENSOR, DG0, is_result=False)
# What the surroundings must supply at each vertex to keep a prescribed motion or pressure.
REACTIONS = {
    "w": StateField(
        "force", "force", "$f$", Unit(stress=1, volume=1, length=-1), VECTOR, P1, False, False
    ),
    "p": StateField("inflow", "inflow", "$q$", Unit(volume=1, time=-1), SCALAR, P1, False, False),
}
# The past pressure gradient that the stabilisation with beta = "auto" remembers.
MEMORY = StateField(
    "g", "memory", "$g$", Unit(stress=1, length=-1), VECTOR, DG0, is_solved=False, is_result=False
)
# The velocity within each cell that the stabilisation stands for, if it needs inertia.
FINE_VELOCITY = StateField(
    "b", "fine velocity", "$b$", Unit(length=1, time=-1), VECTOR, DG0, False, False
)
# These start the names of a tool's fields. Each cell holds the same travel. A node that sticks to
# the tool has a bond of 1, and if it is glued, an anchor: its displacement beside the tool's.
TRAVEL, BOND, ANCHOR = "travel.", "bond.", "anchor."
STEP = "step"  # the length of the step that led to a state, on which the drainage at tools depends


def species_field(name: str) -> StateField:
    return StateField(f"species.{name}", name, name, Unit(), SCALAR, P1, species=name)


def state_fields(
    problem: Problem, with_fine_velocity: bool = False, with_growth: bool = True
) -> dict[str, StateField]:
    """Return the rows of a problem. Without `with_growth`, a hyperelastic solid keeps G = I."""
    degree = int(problem.method.degree or 1)
    motion, in_cells = ("CG", degree), ("DG", degree - 1)
    strain = STRAIN._replace(element=P1 if problem.method.strain == "P1" else in_cells)
    inelastic = INELASTIC._replace(element=in_cells)
    # A rate law solves for its strain. A hyperelastic one solves for G, and its strain follows.
    of_a_spring = [strain] * has_rate_law(problem) + [inelastic] * has_hyperelastic_law(problem)
    rows = [
        DISPLACEMENT._replace(element=motion),
        VELOCITY._replace(element=motion),
        PRESSURE,
        strain._replace(is_solved=has_rate_law(problem)),
        *([inelastic] if with_growth and inelastic in of_a_spring else []),
        *(
            row._replace(name=of_branch(row.name, name), is_result=False)
            for name in problem.relaxation
            for row in of_a_spring
        ),
        REACTIONS["w"]._replace(element=motion),
        REACTIONS["p"],
        *map(species_field, problem.species),
    ]
    for name, rank in internal_fields(problem).items():
        row = StateField(INTERNAL + name, name, name, Unit(), rank, strain.element, is_solved=False)
        rows.append(row)
    if problem.method.beta == "auto":
        rows += [MEMORY._replace(name=name) for name in memory_names(problem)]
    if with_fine_velocity:
        rows.append(FINE_VELOCITY._replace(element=in_cells))
    return {row.name: row for row in [*rows, *_fields_of_tools(problem, motion)]}


def _fields_of_tools(problem: Problem, motion: tuple[str, int]) -> list[StateField]:
    shapes = {STEP: (SCALAR, DG0)} if problem.tools else {}
    for name, tool in problem.tools.items():
        shapes[TRAVEL + name] = SCALAR, DG0
        if sticks(tool):
            shapes[BOND + name] = SCALAR, motion
        if tool.contact == "glued":
            shapes[ANCHOR + name] = VECTOR, motion
    return [
        StateField(name, name, name, Unit(), *shape, is_solved=False, is_result=False)
        for name, shape in shapes.items()
    ]


def of_branch(field: str, branch: str) -> str:
    """Return the name of a Maxwell branch's own field. The branch "" is the solid."""
    return f"{field}.{branch}" if branch else field


def memory_names(problem: Problem) -> list[str]:
    """The stabilisation has a memory for the solid, and one for each of its Maxwell branches."""
    any_solid = stated_laws(problem)[""](dict.fromkeys(material_keys(problem), np.ones(1)))
    of_the_law = [f"g.{index}" for index, _ in enumerate(any_solid.relaxing_moduli(), 1)]
    return ["g", *of_the_law, *(f"g.relaxation.{name}" for name in problem.relaxation)]
