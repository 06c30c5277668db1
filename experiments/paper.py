"""The figures and the table of arXiv:2512.10718, with dTV/dβ from the adjoint."""

import dataclasses
from pathlib import Path

import firedrake as fd
import numpy as np
from figures import launch, new_figure, row, save, say, table
from scipy.optimize import minimize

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
PENALTY = 300  # of the square of TV's relative excess, beside the mean of β/β*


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


def least_beta(problem: mv.Problem) -> fd.Function:
    """Return the β of least integral, with a value in each cell, that gives the `tv` of β*."""
    m = fd.Function(fd.FunctionSpace(problem.mesh, "DG", 0)).assign(1)
    varied = problem.replace({"method.beta": BETA_STAR * m**2})
    smoothed = mv.reduced_functional(varied, _smoothed, m)
    goal = float(smoothed.functional)

    def penalised(values: np.ndarray) -> tuple[float, np.ndarray]:
        m.dat.data[:] = values
        excess = max(smoothed([m]) / goal - 1, 0)
        slopes = smoothed.derivative()[0].dat.data_ro / goal
        return np.mean(values**2) + PENALTY * excess**2, 2 * values / len(
            values
        ) + 2 * PENALTY * excess * slopes

    start = np.ones(len(m.dat.data))
    m.dat.data[:] = minimize(
        penalised, start, jac=True, options={"maxfun": 600}, method="L-BFGS-B"
    ).x
    return fd.Function(m.function_space()).interpolate(BETA_STAR * m**2)


def _smoothed(f: mv.Fields) -> fd.Form:
    return mv.total_variation(f, smoothing=3e-3)


def draw_beta_in_space(out: Path, cells: int = 20) -> tuple[float, float]:
    """Return ∫ β over the paper's bound, and the `tv` that it gives over that of the bound."""
    paper = mv.load_case("paper", {"method.beta": BETA_STAR, "mesh.cells": [cells] * 2})
    problem = dataclasses.replace(paper, mesh=mv.make_mesh(paper.mesh))
    result = mv.sensitivity(problem, "tv", maps=["beta"])
    beta = least_beta(problem)
    state = mv.Simulation(problem.replace({"method.beta": beta})).solve()
    figure = new_figure(12.6, 3.7)
    left, middle, right = figure.subplots(1, 3)
    mv.draw(left, state, result.maps["beta"], r"dTV/d$\beta$, per area", limits=(-300, 300))
    mv.draw(middle, state, beta / BETA_STAR, r"$\beta / \beta^*$")
    mv.draw(right, state, limits=(-0.04, 0.04))
    titles = r"(a) at $\beta^*$", r"(b) the least $\int \beta$ for that TV", "(c) its pressure"
    for axes, title in zip((left, middle, right), titles, strict=True):
        axes.set_title(title, fontsize="medium")
    save(figure, out, "beta_in_space")
    share = fd.assemble(beta * fd.dx) / BETA_STAR
    variation = state.measures["tv"] / result.value
    say(f"{share:.1%} of the integral of the paper's bound gives {variation:.4f} times its TV.")
    return share, variation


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
    axes.set(xlabel=r"$\beta$", ylabel="TV", ylim=(0, None))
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
    launch(lambda out: (main(out), draw_beta_in_space(out)), __doc__)
