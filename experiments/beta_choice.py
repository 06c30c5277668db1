"""Three ways to choose β for the paper's problem: by gradient, by theory, and by the true error."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, row, save, table
from scipy.optimize import minimize_scalar
from verification.refinement import pressure_error

import mvpe_fd as mv
from mvpe_fd.results.plotting.graphs import draw_sweep


def main(out: Path, cells: int = 20, refinement: int = 16) -> dict[str, float]:
    problem = mv.load_case("paper", {"method.strain": "DG0", "mesh.cells": [cells] * 2})
    fine = problem.replace(
        {"mesh.cells": [cells * refinement] * 2, "method.beta": "auto", "method.degree": 1}
    )
    reference = mv.Simulation(fine).solve().arrays()

    def error(beta: float) -> float:
        coarse = mv.Simulation(problem.replace({"method.beta": beta})).solve().arrays()
        return pressure_error(coarse, reference)

    h = 2**0.5 / cells
    best = minimize_scalar(
        lambda exponent: error(10**exponent), bounds=(-6, -2), options={"xatol": 0.01}
    )
    choices = {
        "least error": 10**best.x,
        "choose_beta": mv.choose_beta(problem),
        "sharp β*": mv.theory.beta_star(h, problem.material, problem.time.step),
        "the paper's β*": mv.theory.beta_star(h, problem.material),
    }
    betas = np.logspace(-6, -2, 9).tolist()
    figure = new_figure(11, 3.8)
    variation, accuracy = figure.subplots(1, 2)
    swept = mv.sweep(problem, "method.beta", betas)
    draw_sweep(variation, zip(betas, swept["tv"], swept["dtv"], strict=True))
    variation.set(xlabel="β", ylabel="TV")
    accuracy.loglog(betas, [*map(error, betas)], "o-", linewidth=0.8)
    accuracy.set(xlabel="β", ylabel="L1 error of $p$ against a fine mesh")
    table("choice", "β", "L1 error")
    for index, (name, beta) in enumerate(choices.items()):
        variation.axvline(beta, color=f"C{index + 4}", linestyle="--")
        accuracy.axvline(beta, color=f"C{index + 4}", linestyle="--", label=name)
        row(name, f"{beta:.3g}", f"{error(beta):.3f}")
    accuracy.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    save(figure, out, "beta_choice")
    return choices


if __name__ == "__main__":
    launch(main, __doc__)
