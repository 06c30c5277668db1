"""The 1D pressure matrix: exact against three-point, the least monotone β, and P⁻¹."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, row, save, say, table
from scipy.optimize import bisect
from verification import order

import mvpe_fd as mv
from mvpe_fd import theory

CELLS, STEP = 20, 0.1


def least_beta(material: mv.Material, strain: str = "DG0") -> float:
    """The least β at which the exact Schur complement is an M-matrix; NaN if none is."""

    def verdict(exponent: float) -> int:
        schur = theory.pressure_schur(CELLS, material, STEP, 10**exponent, strain)
        return 1 if theory.is_m_matrix(schur) else -1

    return 10 ** bisect(verdict, -7, 1, xtol=1e-7) if verdict(1) > 0 else np.nan


def main(out: Path) -> float:
    figure = new_figure(12, 3.5)
    rows, bounds, inverse = figure.subplots(1, 3)
    material, middle = mv.Material(), CELLS // 2

    offsets = np.arange(-4, 5)
    for shift, label, matrix in (
        (-0.27, "exact, DG0", theory.pressure_schur(CELLS, material, STEP)),
        (0, "exact, P1", theory.pressure_schur(CELLS, material, STEP, strain="P1")),
        (0.27, "the paper's three points", theory.three_point_schur(CELLS, material)),
    ):
        rows.bar(offsets + shift, matrix[middle, middle + offsets], 0.27, label=label)
    rows.set(xlabel="$j - i$", ylabel="$A_{ij}$", title="A row of the pressure matrix, β = 0")
    rows.set_ylim(top=0.018)

    viscosities = np.logspace(-3, 1, 9)
    materials = [mv.Material(rho=0, mu1=total / 2, mu2=total / 2) for total in viscosities]
    bounds.loglog(
        viscosities,
        [theory.beta_star(1 / CELLS, m) for m in materials],
        "--",
        label="the paper's β*",
    )
    bounds.loglog(
        viscosities, [theory.beta_star(1 / CELLS, m, STEP) for m in materials], label="sharp β*"
    )
    bounds.loglog(viscosities, [least_beta(m) for m in materials], "ko", label="M-matrix test, DG0")
    bounds.set(xlabel=r"$\mu_1 + \mu_2$", ylabel="least β", title="The least monotone β, ρ = 0")

    counts = [10, 20, 40, 80, 160]
    errors = [
        abs(
            np.linalg.inv(theory.momentum_matrix(n, material, STEP))
            - theory.fundamental_inverse(n, material, STEP)
        ).max()
        for n in counts
    ]
    sizes = [1 / n for n in counts]
    measured = order(sizes, errors)
    inverse.loglog(sizes, errors, "o-", label=f"measured: order {measured:.2f}")
    inverse.loglog(
        sizes, errors[0] * (np.array(sizes) * 10) ** 1.5, "--", label="the paper's bound: order 1.5"
    )
    inverse.set(xlabel="$h$", ylabel="largest error", title="The fundamental solution for $P^{-1}$")
    for axes in figure.axes:
        axes.legend(fontsize="small")
    save(figure, out, "monotonicity")

    table(f"The paper's material, {CELLS} cells", "the paper's bound", "sharp bound")
    row("critical h", *(f"{theory.critical_mesh_size(material, dt):.4g}" for dt in (None, STEP)))
    row("β*", *(f"{theory.beta_star(1 / CELLS, material, dt):.4g}" for dt in (None, STEP)))
    say()
    for strain in ("DG0", "P1"):
        say(f"least β for an M-matrix, {strain}: {least_beta(material, strain):.4g}")
    say(f"order of the approximation of P⁻¹: {measured:.2f}")
    return measured


if __name__ == "__main__":
    launch(main, __doc__)
