"""The figures and the table of arXiv:2512.10718, with dTV/dβ from the adjoint."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, row, save, say, table

import mvpe_fd as mv
from mvpe_fd.results.plotting.graphs import draw_sweep

PRINTED = {
    0.0: 23.6096,
    1e-5: 12.1596,
    1e-4: 8.3987,
    3.12e-4: 7.5860,
    6.25e-4: 7.2501,
    1e-3: 6.9645,
}
BETA_STAR = 6.25e-4


def solve(**changes: object) -> mv.State:
    keys = {"kappa": "material.kappa", "cells": "mesh.cells", "beta": "method.beta"}
    return mv.Simulation(mv.load_case("paper", {keys[k]: v for k, v in changes.items()})).solve()


def draw_pressures(states: dict[str, mv.State], out: Path, name: str) -> None:
    """Colours saturate at ±0.04, or the peaks at the clamp would hide the oscillations."""
    figure = new_figure(4.2 * len(states), 3.7)
    for axes, (title, state) in zip(figure.subplots(1, len(states)), states.items(), strict=True):
        low, high = state.measures["p_min"], state.measures["p_max"]
        mv.draw(axes, state.arrays(), limits=(-0.04, 0.04) if high > 0.04 else None)
        axes.set_title(f"{title}\n${low:.3f} \\leq p \\leq {high:.3f}$", fontsize="medium")
    save(figure, out, name)


def main(out: Path) -> list[tuple[float, ...]]:
    states = {beta: solve(beta=beta) for beta in PRINTED}
    unstabilised = {
        r"(a) $\kappa = 10^{-2}$, $10 \times 10$, $\beta = 0$": solve(
            kappa=1e-2, cells=[10, 10], beta=0
        ),
        r"(b) $\kappa = 10^{-6}$, $20 \times 20$, $\beta = 0$": states[0],
    }
    stabilised = {
        r"(a) $\beta = 10^{-5}$": states[1e-5],
        r"(b) $\beta = 6.25 \times 10^{-4}$": states[BETA_STAR],
        r"(c) $\beta = 10^{-3}$": states[1e-3],
    }
    draw_pressures(unstabilised, out, "pressure_unstabilised")
    draw_pressures(stabilised, out, "pressure_stabilised")

    betas = sorted([*PRINTED, 1e-6, 3e-6, 3e-5])
    swept = mv.sweep(mv.load_case("paper"), "method.beta", betas)
    points = list(zip(betas, swept["tv"], swept["dtv"], strict=True))
    figure = new_figure(5.5, 3.8)
    axes = figure.add_subplot()
    axes.axvline(BETA_STAR, color="0.5", linestyle=":", label=r"the paper's $\beta^*$")
    draw_sweep(axes, points)
    axes.set(xlabel=r"$\beta$", ylabel=r"TV $= \int |p_x| + |p_y|$", ylim=(0, None))
    save(figure, out, "total_variation")

    rows = [
        (beta, tv, slope, mv.grid_total_variation(states[beta]))
        for beta, tv, slope in points
        if beta in PRINTED
    ]
    table("β", "TV", "dTV/dβ", "grid sum", "grid sum / 0.05", "printed in the paper")
    for beta, tv, slope, grid in rows:
        row(
            beta,
            f"{tv:.6f}",
            f"{slope:.6g}",
            f"{grid:.6f}",
            f"{grid / 0.05:.4f}",
            f"{PRINTED[beta]:.4f}",
        )
    falls = bool((np.diff(swept["tv"]) < 0).all())
    say(f"\nTV falls with β: {falls}. The printed values do not follow from the paper's stated")
    say("set-up; see docs/explanation/paper.md.")
    return rows


if __name__ == "__main__":
    launch(main, __doc__)
