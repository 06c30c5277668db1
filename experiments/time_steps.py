"""Error against run time for each kind of step, and the error of creep against the tolerance."""

import time
from pathlib import Path

import numpy as np
from figures import launch, new_figure, row, save, say, table
from scipy.interpolate import CubicSpline
from verification import creep

import mvpe_fd as mv

GOAL = 0.0025
WAYS = {
    "order 1, fixed": [{"time.step": 2 / n} for n in (20, 80, 320, 1280)],
    "order 2, fixed": [{"time.step": 2 / n, "time.order": 2} for n in (20, 40, 80, 160, 320)],
    "order 1, adaptive": [{"time.tolerance": t, "time.order": 1} for t in (0.1, 0.03)],
    "order 2, adaptive": [{"time.tolerance": t} for t in (0.03, 0.01, 3e-3, 1e-3)],
}


def corner(cells: int, changes: dict) -> tuple[np.ndarray, np.ndarray, float]:
    """The times, the free corner's displacement, and the seconds with the set-up."""
    method = {
        "method.strain": "DG0",
        "method.beta": "auto",
        "method.degree": 1,
        "mesh.cells": [cells] * 2,
    }
    fixed = {"time.end": 2, "time.step": None, "probes.corner": [1, 1]}
    fixed["time.estimate"] = "time.tolerance" in changes  # which alone need it to choose the steps
    problem, start = mv.load_case("paper", method | fixed | changes), time.perf_counter()
    rows = [(s.t, s.measures["corner.ux"], s.measures["corner.uy"]) for s in mv.Simulation(problem)]
    return np.array(rows)[:, 0], np.array(rows)[:, 1:], time.perf_counter() - start


def compare_ways(out: Path, cells: int) -> dict[str, float]:
    """The seconds in which each way reaches the goal."""
    t, reference, _ = corner(cells, {"time.step": 2 / 1280, "time.order": 2})
    exact, size = CubicSpline(t, reference), np.linalg.norm(reference, axis=1).max()
    for settings in WAYS.values():  # to compile their forms
        corner(cells, settings[0])
    figure, needed = new_figure(6, 4), {}
    axes = figure.add_subplot(
        xlabel="run time, s", ylabel="error of the free corner's displacement"
    )
    table("Steps", "count", "error", "seconds")
    for name, settings in WAYS.items():
        points = []
        for changes in settings:
            t, u, seconds = corner(cells, changes)
            points.append((seconds, np.linalg.norm(u - exact(t), axis=1).max() / size))
            row(
                f"{name}, {next(iter(changes.values())):.3g}",
                len(t) - 1,
                f"{points[-1][1]:.3%}",
                f"{seconds:.1f}",
            )
        axes.loglog(*np.transpose(points), "o-" if "2" in name else "s--", label=name)
        costs, errors = np.log(points[::-1]).T
        needed[name] = float(np.exp(np.interp(np.log(GOAL), errors, costs, left=np.nan)))
    axes.axhline(GOAL, color="0.6", linewidth=0.8)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    axes.grid()
    save(figure, out, "time_steps")
    say(
        f"Seconds to an error of {GOAL:.2%}: "
        + ", ".join(f"{k} {v:.1f}" for k, v in needed.items())
    )
    return needed


def main(out: Path, cells: int = 20) -> None:
    compare_ways(out, cells)
    table("Tolerance of the creep", "steps", "error / tolerance")
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        error, steps = creep.errors(creep.plug({"time.tolerance": tolerance}))
        row(tolerance, steps, f"{error / tolerance:.2f}")


if __name__ == "__main__":
    launch(main, __doc__)
