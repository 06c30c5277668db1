"""Terzaghi's column on a few cells, from the first instant: bare, under a plate, or with fibres."""

from typing import NamedTuple

import numpy as np

import mvpe_fd as mv

from .column import column_mesh

MU, LAMBDA, LOAD = 1.0, 0.5, 1e-6
MODULUS = 2 * MU + LAMBDA


class Column(NamedTuple):
    """A problem, with the exact modulus and the length of the part that consolidates."""

    problem: mv.Problem
    modulus: float = MODULUS
    length: float = 1.0


def bare(dimension: int, cells: int = 8, aspect: float = 1, mesh: object = None) -> Column:
    """It lies along x and consolidates by t = 1. Its cells are `aspect` times as wide as long."""
    sizes = [1.0] + [2 * aspect / cells] * (dimension - 1) if mesh is None else [1.0] * dimension
    walls = {
        f"{axis} walls": mv.Boundary(
            where=f"min({axis}, {size} - {axis}) < 1e-9", **{f"velocity_{axis}": 0}
        )
        for axis, size in zip("yz", sizes[1:], strict=False)
    }
    problem = mv.Problem(
        mesh=mesh or mv.Box([cells, 2, 2][:dimension], sizes),
        material=mv.Material(mu=MU, lambda_=LAMBDA, kappa=1 / MODULUS),
        boundary={
            "base": mv.Boundary(where="x < 1e-9", velocity=[0] * dimension),
            "end": mv.Boundary(where="x > 1 - 1e-9", normal_traction=-LOAD, pressure=0),
            **walls,
        },
        measures={"settlement": mv.Measure(mean="ux", over="end")},
        time=mv.Time(end=1),
    )
    return Column(problem)


def unstructured(dimension: int, cells: int = 8) -> Column:
    return bare(dimension, cells, mesh=column_mesh("unstructured", dimension, cells))


def under_a_plate(dimension: int) -> Column:
    """Eight cells lie under two that are stiff and drain freely."""
    plate = {"where": "x > 0.8", "mu": 1e4 * MU, "lambda": 1e4 * LAMBDA, "kappa": 1e4}
    return Column(bare(dimension, 10).problem.replace({"regions.plate": plate}), length=0.8)


def with_fibres(dimension: int, degrees: float, aspect: float = 4, is_taut: bool = True) -> Column:
    """Two families lie at ± an angle to it, and are together 30 times as stiff as the solid."""
    cosine, sine, modulus = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 30 * MODULUS
    whole, sign = MODULUS + is_taut * modulus * cosine**4, 1 if is_taut else -1
    changes = {
        f"fibres.{name}": {"direction": [cosine, across, 0][:dimension], "modulus": modulus / 2}
        for name, across in (("rising", sine), ("falling", -sine))
    }
    changes |= {"material.kappa": 1 / whole, "boundary.end.normal_traction": sign * LOAD}
    return Column(bare(dimension, aspect=aspect).problem.replace(changes), whole)


def exact_settlement(column: Column, t: np.ndarray) -> np.ndarray:
    """As a share of the final one."""
    k = np.pi * (np.arange(4000) + 0.5)
    return 1 - np.exp(-np.outer(t / column.length**2, k**2)) @ (2 / k**2)


def settlement(column: Column, changes: dict | None = None) -> tuple[np.ndarray, ...]:
    """Return t, the settlement over the final one, and how far p/load is outside 0 to 1."""
    problem = column.problem.replace(changes or {})
    rows, load = mv.Simulation(problem).history(), -problem["boundary.end.normal_traction"]
    pressures = np.array([rows["p_min"], rows["p_max"]]) / load
    outside = np.maximum(pressures - 1, -pressures).max(axis=0)
    return rows["t"], -rows["settlement"] * column.modulus / (load * column.length), outside


def errors(column: Column, changes: dict | None = None) -> tuple[float, float]:
    """Return the worst error of the settlement, and the pressure's worst step out of its bounds."""
    t, computed, outside = settlement(column, changes)
    return abs(computed - exact_settlement(column, t)).max(), max(0.0, outside.max())
