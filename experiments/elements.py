"""Error against run time for degrees 1 and 2: a bent strip, and the paper's problem."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from figures import launch, new_figure, row, save, table
from verification import bending

import mvpe_fd as mv


def timed(problem: mv.Problem, column: str) -> tuple[float, float]:
    start = time.perf_counter()
    value = mv.Simulation(problem).solve().measures[column]
    return time.perf_counter() - start, value


def strip(poisson: float, degree: int, fineness: int) -> tuple[float, float]:
    steps = {"time.step": 0.2, "method.solver": "direct"}
    return timed(bending.strip(poisson, degree, fineness, steps), "tip.uy")


def paper(degree: int, fineness: int) -> tuple[float, float]:
    method = {"method.strain": "DG0", "method.beta": "auto", "method.degree": degree}
    place = {"mesh.cells": [4 * fineness] * 2, "probes.corner": [1, 1], "time.end": 0.5}
    return timed(mv.load_case("paper", method | place), "corner.uy")


def main(out: Path, finest: int = 32) -> dict[str, dict[int, dict[int, float]]]:
    """Returns the errors by problem, degree and fineness."""
    found: dict = {}
    table("Poisson's ratio", "Tip / beam theory on 80 × 8 cells, degree 1", "Degree 2")
    for poisson in (0.3, 0.45, 0.49, 0.499):
        shares = (bending.share_of_beam_theory(bending.strip(poisson, d)) for d in (1, 2))
        row(poisson, *(f"{share:.3f}" for share in shares))

    problems: dict[str, Callable[[int, int], tuple[float, float]]] = {
        "the strip, ν = 0.3": partial(strip, 0.3),
        "the strip, ν = 0.49": partial(strip, 0.49),
        "the paper's problem": paper,
    }
    figure = new_figure(10, 3.3)
    for axes, (name, run) in zip(figure.subplots(1, 3, sharey=True), problems.items(), strict=True):
        for warm_up in ((1, 1), (2, 1), (1, finest // 2)):  # to compile both degrees and solvers
            run(*warm_up)
        reference = run(2, finest)[1]
        for degree, coarsest, limit in ((1, 2, finest), (2, 1, finest // 4)):
            sizes = [size for size in (1, 2, 4, 8, 16, 32) if coarsest <= size <= limit]
            seconds, values = zip(*(run(degree, size) for size in sizes), strict=True)
            errors = [abs(value / reference - 1) for value in values]
            found.setdefault(name, {})[degree] = dict(zip(sizes, errors, strict=True))
            axes.loglog(seconds, errors, "o-", label=f"degree {degree}")
        axes.set(title=name, xlabel="run time of five steps, s")
        axes.set_xticks([0.3, 1, 3], ["0.3", "1", "3"])
        axes.set_xticks([], minor=True)
        axes.grid()
    figure.axes[0].set_ylabel("error of the tip's displacement")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    save(figure, out, "elements")
    return found


if __name__ == "__main__":
    launch(main, __doc__)
