"""The checks of the tables that hold plain settings: [mesh], [time], [output] and [method]."""

import math
import os
from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

from ..errors import InputError, unknown_name
from .expressions.parser import AXES
from .quantities import (
    BETA_CHOICES,
    SCALAR,
    TENSOR,
    VECTOR,
    components,
    is_list,
    is_number,
    is_symbolic,
)
from .sections import Box, MeshFile, Method, Output, Time, Value

MAX_CELLS = 20_000_000
MAX_STEPS = 10_000_000
# PETSc reads these, but the solver's own test of convergence takes their place.
OVERRULED_OPTIONS = (
    "snes_rtol", "snes_atol", "snes_stol", "snes_divergence_tolerance", "snes_convergence_test",
    "snes_force_iteration", "ksp_atol",
)  # fmt: skip
_SKIPS_THE_RESIDUAL = [("snes_type", "ksponly"), ("snes_type", "ksptransposeonly")]


def check_number(key: str, value: Any, positive: bool = False) -> None:
    if not is_number(value):
        raise InputError(f"{key}: must be a number, not {value!r}.")
    if not abs(value) < 1e300:
        raise InputError(f"{key}: must be a finite number.")
    if positive and value <= 0:
        raise InputError(f"{key}: must be positive, not {value}.")


def check_shape(key: str, value: Value, rank: int, dimension: int) -> None:
    def is_vector(entries: Value) -> bool:
        return is_list(entries) and len(entries) == dimension and not any(map(is_list, entries))

    if rank == SCALAR and is_list(value):
        raise InputError(f"{key}: must be one number or expression, not a list.")
    if rank == VECTOR and not (is_symbolic(value) or is_vector(value)):
        raise InputError(f"{key}: must be a list of {dimension}, as the mesh is {dimension}D.")
    if (
        rank == TENSOR
        and is_list(value)
        and (len(value) != dimension or not all(map(is_vector, value)))
    ):
        raise InputError(f"{key}: must be a scalar or a {dimension} × {dimension} matrix.")


def check_count(key: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{key}: this makes more than the limit of {MAX_CELLS:,} cells.")


def check_mesh(mesh: Any) -> None:
    if isinstance(mesh, Box | MeshFile):
        for name in ("axisymmetric", "merge", "curved", "conform"):
            if getattr(mesh, name, None) not in (None, True, False):
                raise InputError(f"mesh.{name}: must be true or false.")
        if mesh.scale is not None:
            _check_length("mesh.scale", mesh.scale)
        if mesh.refine is not None and not (_is_whole(mesh.refine) and 0 <= mesh.refine <= 30):
            raise InputError(
                f"mesh.refine: must be a whole number from 0 to 30, not {mesh.refine!r}."
            )
    if isinstance(mesh, Box):
        _check_box(mesh)
    elif isinstance(mesh, MeshFile):
        if not isinstance(mesh.file, str | os.PathLike):
            raise InputError("mesh.file: must be a path in quotes.")
    elif not hasattr(mesh, "topology"):
        raise InputError("mesh: must be a Box, a MeshFile or a Firedrake mesh.")


def box_cells(box: Box) -> int:
    """Return the number of simplices in a box, without making them."""
    bricks = math.prod(int(count) << int(box.refine or 0) for count in box.cells)
    return bricks * math.factorial(len(box.cells))


def _check_box(box: Box) -> None:
    is_whole = is_list(box.cells) and all(_is_whole(count) and count > 0 for count in box.cells)
    if not (is_whole and 1 <= len(box.cells) <= 3):
        raise InputError("mesh.cells: must be a list of 1, 2 or 3 positive whole numbers.")
    check_count("mesh.refine" if box.refine else "mesh.cells", box_cells(box))
    if box.size is not None:
        check_shape("mesh.size", box.size, VECTOR, len(box.cells))
        for key, length in components("mesh.size", box.size):
            _check_length(key, length)
    if box.grading is not None:
        check_shape("mesh.grading", box.grading, VECTOR, len(box.cells))
        for key, ratio in components("mesh.grading", box.grading):
            check_number(key, ratio, positive=True)
            if not 1e-6 <= ratio <= 1e6:
                raise InputError(f"{key}: must be between 1e-6 and 1e6.")


def _check_length(key: str, length: Any) -> None:
    check_number(key, length, positive=True)
    if not 1e-30 < length < 1e30:
        raise InputError(f"{key}: must be between 1e-30 and 1e30.")


def _is_whole(value: Any) -> bool:
    return is_number(value) and isinstance(value, Integral)


def check_time(time: Time, has_stages: bool) -> None:
    if has_stages and time.end is not None:
        raise InputError("time.end: the durations of the stages give the end. Leave it out.")
    if not has_stages and time.end is None:
        raise InputError("time.end: this key is missing.")
    if not has_stages:
        check_number("time.end", time.end, positive=True)
    if time.step is not None:
        check_number("time.step", time.step, positive=True)
    if time.tolerance is not None:
        check_number("time.tolerance", time.tolerance, positive=True)
        if not 1e-7 <= time.tolerance <= 0.1:
            raise InputError(f"time.tolerance: must be from 1e-7 to 0.1, not {time.tolerance}.")
    elif time.step and (time.end or 0) > MAX_STEPS * time.step:
        raise InputError(f"time.step: time.end needs more than the limit of {MAX_STEPS:,} steps.")
    if time.order is not None and not (is_number(time.order) and time.order in (1, 2)):
        raise InputError(f"time.order: must be 1 or 2, not {time.order!r}.")
    if time.estimate not in (True, False):
        raise InputError("time.estimate: must be true or false.")
    _check_times("time.stops", time.stops)


def check_output(output: Output, end: float) -> None:
    if output.every is not None:
        check_number("output.every", output.every, positive=True)
        if end > MAX_STEPS * output.every:
            raise InputError(
                f"output.every: this makes more than the limit of {MAX_STEPS:,} frames."
            )
    _check_times("output.times", output.times)
    if output.smooth not in (None, True, False):
        raise InputError("output.smooth: must be true or false.")


def _check_times(key: str, times: Any) -> None:
    """Check a list of times. It may go past the end, so that a run can be cut short and resumed."""
    if times is not None and not is_list(times):
        raise InputError(f"{key}: must be a list of times, such as [10, 100].")
    for index, t in enumerate([] if times is None else times):
        check_number(f"{key}.{index}", t)
        if t < 0:
            raise InputError(f"{key}.{index}: must be zero or positive, not {t}.")


def check_method(method: Method, parameters: Collection[str]) -> None:
    choices = {
        "strain": ["DG0", "P1"],
        "solver": ["auto", "direct", "iterative"],
        "drain": ["weak", "strong"],
        "stiffness": ["tangent", "moduli"],
        "steps": ["corrected", "plain"],
        "buckling": ["follow", "ignore"],
    }
    is_word = isinstance(method.beta, str) and method.beta.isidentifier()
    if is_word and method.beta not in (*parameters, *AXES):
        choices["beta"] = list(BETA_CHOICES)
    for name, known in choices.items():
        if getattr(method, name) not in known:
            raise unknown_name(f"method.{name}", "choice", str(getattr(method, name)), known)
    if not (_is_whole(method.degree) and method.degree in (1, 2)):
        raise InputError(f"method.degree: must be 1 or 2, not {method.degree!r}.")
    if method.degree == 2 and method.strain == "P1":
        raise InputError(
            'method.strain = "P1" conflicts with method.degree = 2, whose strain is linear in '
            'each cell and not continuous. Set method.strain = "DG0", the default.'
        )
    if method.tolerance is not None:
        check_number("method.tolerance", method.tolerance, positive=True)
        if method.tolerance > 1e-2:
            raise InputError("method.tolerance: must be at most 1e-2.")
    if not isinstance(method.petsc, Mapping):
        raise InputError("method.petsc: must be a table of PETSc options.")
    for name, value in method.petsc.items():
        if name in OVERRULED_OPTIONS:
            raise InputError(
                f"method.petsc.{name}: the solver would not use it. Leave it out: "
                "method.tolerance decides when a step has converged."
            )
        if (
            (name, value) in _SKIPS_THE_RESIDUAL
            or name == "snes_norm_schedule"
            and value != "always"
        ):
            raise InputError(
                f"method.petsc.{name}: {value!r} would accept a step whatever its residual. "
                "To save iterations, loosen method.tolerance."
            )
        if not isinstance(value, str | int | float):
            raise InputError(f"method.petsc.{name}: must be a number, a word, true or false.")


def check_label(key: str, name: str) -> None:
    if not name or name != name.strip() or not name.isprintable():
        raise InputError(f"{key!r}: a name must be printable, with no space at either end.")
