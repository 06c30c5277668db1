"""What the stabilisation's memory gains under a held load."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from figures import launch, new_figure, row, save, table
from verification import column
from verification.refinement import pressure_error

import mvpe_fd as mv

KINDS = ["structured", "unstructured", "stretched"]
CHOICES = {"no stabilisation": 0, "the paper's": "paper", 'with memory, "auto"': "auto"}


def draw_column(out: Path) -> dict[str, float]:
    """The overshoot of each choice after 100 steps."""
    figure, overshoots = new_figure(10, 3.2), {}
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (title, beta) in zip(panels, CHOICES.items(), strict=True):
        changes = column.CREEPING | {"method.beta": beta, "method.drain": "strong", "time.end": 10}
        arrays = mv.Simulation(column.column("structured", 1, 20, changes)).solve().arrays()
        pressure = arrays["p"] / column.LOAD
        overshoots[title] = pressure.max() - 1
        axes.plot([0, 1, 1], [1, 1, 0], color="0.6", linestyle="--", label="exact")
        axes.plot(arrays["X"], pressure, ".-", label="computed")
        axes.set(title=title, xlabel="$x$")
    panels[0].set_ylabel("pressure / load")
    panels[2].legend(loc="upper left")
    save(figure, out, "memory")
    return overshoots


def report_overshoots(dimensions: Sequence[int]) -> None:
    table("Cells", "Strain", *column.TISSUES, "order 2")
    tissues = [*column.TISSUES.values(), column.CREEPING | {"time.order": 2}]
    for dimension in dimensions:
        cells = 5 if dimension == 3 else 20
        for kind in {1: ["structured", "graded"], 2: KINDS, 3: KINDS[:1]}[dimension]:
            for strain in ("DG0", "P1"):
                method = {"method.strain": strain, "method.solver": "direct"}
                base = column.column(kind, dimension, cells, method | column.DRAINING)
                found = [column.held_overshoot(base.replace(tissue)) for tissue in tissues]
                row(f"{dimension}D, {kind}", strain, *(f"{value:.1%}" for value in found))


def paper_errors(methods: list[dict]) -> list[tuple[float, float]]:
    """The L1 error of p on the paper's problem at t = 2: at the vertices, and also between them."""

    def solve(cells: int, method: dict) -> dict[str, np.ndarray]:
        changes = {"mesh.cells": [cells] * 2, "method.strain": "DG0", "time.end": 2}
        return mv.Simulation(mv.load_case("paper", changes | method)).solve().arrays()

    fine = solve(120, {"method.beta": "auto"})
    at_vertices = fine["p"].reshape(121, 121)[::6, ::6].ravel()
    return [
        (abs(run["p"] - at_vertices).sum() / abs(at_vertices).sum(), pressure_error(run, fine))
        for run in (solve(20, method) for method in methods)
    ]


def lost_volume(cells: int) -> float:
    """Of a column of the default tissue, by t = 10 under a load of 0.03."""
    changes = {"material.kappa": 1e-6, "boundary.end.normal_traction": -0.03, "time.end": 10}
    problem = column.column("structured", 1, cells, column.CREEPING | changes)
    return 1 - mv.Simulation(problem).solve().measures["volume"]


def main(out: Path, dimensions: Sequence[int] = (1, 2, 3)) -> None:
    draw_column(out)
    methods = {title: {"method.beta": beta} for title, beta in CHOICES.items()}
    methods["at degree 1"] = {"method.beta": "auto", "method.degree": 1}
    methods["and strongly drained"] = methods["at degree 1"] | {"method.drain": "strong"}
    table("L1 error of p", *methods)
    errors = zip(*paper_errors(list(methods.values())), strict=True)
    for name, values in zip(("at the vertices", "over the body"), errors, strict=True):
        row(name, *(f"{error:.1%}" for error in values))
    report_overshoots(dimensions)


if __name__ == "__main__":
    launch(main, __doc__)
