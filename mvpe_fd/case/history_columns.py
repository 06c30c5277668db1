"""The table of the history's columns.

The history, its graphs, gradients and fits all read it. The formulas are in `model.measures`.
"""

from ..errors import InputError, unknown_name
from ..physics.tools.table import sides_of
from .columns import (
    DISPLACEMENT,
    ENERGY,
    FORCE,
    JUMPS,
    OUTFLOW,
    PHASE,
    PRESSURE,
    RESPONSE_PARTS,
    TORQUE,
    VARIATION,
    VOLUME,
    Column,
    Columns,
    Kind,
)
from .expressions.parser import AXES
from .no_fluid import has_fluid
from .problem import Problem
from .quantities import Unit, given
from .unchecked_problem import conditions_on


def history_columns(problem: Problem, dimension: int) -> Columns:
    rows = [
        Column("t", None, "time", why_no_derivative="it does not depend on any parameter"),
        *[Column("stage", None, "stage", (), "it is a count")]
        * bool(problem.stages or problem.stage.name),
        Column("tv", VARIATION, "total variation"),
        Column("volume", VOLUME, "volume"),
        *(Column(f"volume.{name}", VOLUME, "volume", (name,)) for name in problem.regions),
        Column("strain_energy", ENERGY, "strain energy"),
        Column("p_min", PRESSURE, "extreme", ("p", min), why_no_derivative=JUMPS),
        Column("p_max", PRESSURE, "extreme", ("p", max), why_no_derivative=JUMPS),
        Column("newton", None, "iterations", why_no_derivative="it is a count"),
    ]
    for probe in problem.probes:
        rows.append(Column(f"{probe}.p", PRESSURE, "probe", (probe, "p")))
        for axis, letter in enumerate(AXES[:dimension]):
            rows.append(Column(f"{probe}.u{letter}", DISPLACEMENT, "probe", (probe, "u", axis)))
    rows += _forces(_sides_with_a_column(problem, "w"), dimension)
    for side in _sides_with_a_column(problem, "p") if has_fluid(problem) else []:
        is_touched = any(side in sides_of(tool) for tool in problem.tools.values())
        flags = {"is_controlled": not is_touched, "is_rough": is_touched}
        rows.append(Column(f"outflow.{side}", OUTFLOW, "outflow", (side,), "", **flags))
    rows += [column for term in problem.stated_terms() for column in term.columns(problem)]
    columns: dict[str, Column] = {}
    for row in rows:  # two may have one name, if names of probes or regions hold dots
        columns.setdefault(row.name, row)
    for name, measure in problem.measures.items():
        if name in columns:
            raise InputError(f"measures.{name}: the history has a column of this name already.")
        reduction = next(key for key in given(measure) if key != "over")  # integral, mean, …
        text = given(measure)[reduction]
        why = "the place of an extremum jumps; use a mean" if reduction in ("min", "max") else ""
        kind = TORQUE if reduction == "torque" else Kind(name, Unit())
        columns[name] = Column(name, kind, reduction, (name, text), why)
    return columns


def response_columns(columns: Columns) -> Columns:
    """Return those of an oscillation's table. `tv` has none, as it has a kink at rest."""
    smooth = [c for c in columns.values() if not c.why_no_derivative and c.kind != VARIATION]
    found = {}
    for column in smooth:
        kind = column.kind and column.kind._replace(
            label=f"response of the {column.kind.label}", is_relative=False
        )
        for part in RESPONSE_PARTS:
            name = f"{part}.{column.name}"
            found[name] = Column(name, PHASE if part == "phase" else kind, part, (column.name,))
    return found


def differentiable_column(columns: Columns, name: str, where: str) -> Column:
    if name not in columns:
        raise unknown_name(
            where, "column", name, [c.name for c in columns.values() if not c.why_no_derivative]
        )
    if why_no_derivative := columns[name].why_no_derivative:
        raise InputError(f"{where}: {name} cannot be differentiated: {why_no_derivative}.")
    return columns[name]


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
