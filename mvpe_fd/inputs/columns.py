"""The names of the columns of history.csv."""

from ..errors import InputError, unknown
from .expression import AXES
from .problem import Problem

_NOT_DIFFERENTIABLE = {
    "t": "it does not depend on any parameter",
    "newton": "it is a count",
    "p_min": "the place of an extremum jumps; use a probe",
    "p_max": "the place of an extremum jumps; use a probe",
}


def probe_columns(problem: Problem, dimension: int) -> dict[str, tuple[str, int | None]]:
    """Column -> (probe, axis of the displacement or None for the pressure)."""
    fields = {"p": None} | {f"u{AXES[axis]}": axis for axis in range(dimension)}
    return {f"{probe}.{f}": (probe, axis) for probe in problem.probes for f, axis in fields.items()}


def history_columns(problem: Problem, dimension: int) -> list[str]:
    volumes = ["volume", *(f"volume.{name}" for name in problem.regions)]
    probes = probe_columns(problem, dimension)
    return ["t", "tv", *volumes, "strain_energy", "p_min", "p_max", "newton", *probes]


def require_differentiable(problem: Problem, dimension: int, column: str, where: str) -> None:
    if column in _NOT_DIFFERENTIABLE:
        raise InputError(
            f"{where}: {column} cannot be differentiated: {_NOT_DIFFERENTIABLE[column]}."
        )
    known = [c for c in history_columns(problem, dimension) if c not in _NOT_DIFFERENTIABLE]
    if column not in known:
        raise unknown(where, "column", column, known)
