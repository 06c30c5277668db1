"""The measured overshoot of a loaded 1D column over h, κ and β, with both bounds drawn on it."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, save, say
from matplotlib.colors import LogNorm
from verification.column import column, overshoot

import mvpe_fd as mv
from mvpe_fd.theory.monotonicity import beta_star

VISCOSITY, STEP, NONE = 0.02, 0.1, 1e-6


def main(out: Path, counts: tuple[int, ...] = (5, 10, 20, 40, 80, 160), betas: int = 14) -> bool:
    sizes, values = 1 / np.array(counts), np.logspace(-6, 0, betas)
    kappas, viscous = (1e-8, 1e-4, 3e-3), {"mu1": VISCOSITY / 2, "mu2": VISCOSITY / 2}
    figure, agrees = new_figure(12, 3.8), True
    for axes, kappa in zip(figure.subplots(1, 3, sharey=True), kappas, strict=True):
        changes = {f"material.{name}": value for name, value in {**viscous, "kappa": kappa}.items()}
        problems = [column("structured", 1, n, changes) for n in counts]
        measured = np.array(
            [[overshoot(p.replace({"method.beta": b}))[0] for p in problems] for b in values]
        )
        # The cells of the map are centred on the samples.
        edges = [
            np.geomspace(v[0] * (v[0] / v[1]) ** 0.5, v[-1] * (v[-1] / v[-2]) ** 0.5, len(v) + 1)
            for v in (sizes, values)
        ]
        image = axes.pcolormesh(
            *edges, np.ma.masked_less(measured, NONE), norm=LogNorm(1e-3, 1), cmap="Oranges"
        )
        material, fine = (
            mv.Material(**viscous, kappa=kappa, alpha=0),
            np.geomspace(edges[0][0], edges[0][-1], 400),
        )
        axes.plot(fine, [beta_star(h, material) for h in fine], "k--", label="the paper's bound")
        axes.plot(fine, [beta_star(h, material, STEP) for h in fine], "k", label="the sharp bound")
        axes.set(
            xscale="log", yscale="log", xlabel="$h$", title=f"κ = {kappa:g}", ylim=edges[1][[0, -1]]
        )
        below = values[:, None] < [beta_star(h, material, STEP) for h in sizes]
        agrees &= bool((below == (measured > NONE)).all())
    figure.axes[0].set_ylabel("β")
    figure.axes[0].legend(loc="upper left")
    figure.colorbar(image, ax=figure.axes, label="overshoot / load (white: none)")
    save(figure, out, "overshoot")
    say(f"The pressure overshoots exactly where β is under the sharp bound: {agrees}")
    return agrees


if __name__ == "__main__":
    launch(main, __doc__)
