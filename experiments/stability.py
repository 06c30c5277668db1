"""Linear stability: eigenvalues by mode, their limit for h → 0, and a mode in the real solver."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, save, say
from verification import order, uniform

import mvpe_fd as mv
from mvpe_fd.theory.stability import mode_eigenvalues


def main(out: Path) -> dict[float, tuple[float, float]]:
    figure = new_figure(12, 3.5)
    by_mode, limit, solver = figure.subplots(1, 3)

    modes = np.arange(0, 11)
    for index, alpha in enumerate((1, 0, -0.5, -1.5)):
        material = mv.Material(kappa=1e-2, alpha=alpha)
        for h, style, label in ((None, "-", f"α = {alpha}"), (1 / 20, "o", None)):
            rates = [mode_eigenvalues(mode, material, h=h)[0].real for mode in modes]
            by_mode.plot(modes, rates, style, color=f"C{index}", markersize=3, label=label)
    by_mode.axhspan(0, 2.5, color="0.93", zorder=0)
    by_mode.set(xlabel="mode $l$", ylabel="largest Re $s$ (shaded: unstable)", ylim=(-2.2, 2.5))
    by_mode.set_title("Continuous (lines) and $h = 1/20$ (dots)")

    material, sizes = mv.Material(kappa=1e-2), [1 / 2**power for power in range(4, 10)]
    for mode in (1, 2, 4):
        exact = mode_eigenvalues(mode, material)
        errors = [abs(mode_eigenvalues(mode, material, h=h) / exact - 1).max() for h in sizes]
        limit.loglog(sizes, errors, "o-", label=f"$l$ = {mode}: order {order(sizes, errors):.2f}")
    limit.set(xlabel="$h$", ylabel="relative error of the eigenvalues", title="The limit $h → 0$")
    limit.minorticks_off()

    alphas = [-2.0, -1.0, -0.5, 0.0, 0.5]
    rates = {alpha: uniform.mode_decay(50, 0.01, alpha) for alpha in alphas}
    measured, predicted = np.transpose(list(rates.values()))
    solver.plot(alphas, predicted, label="eigenvalue")
    solver.plot(alphas, measured, "o", label="measured in the solver")
    solver.set(xlabel="α", ylabel="growth rate", title="The slowest mode of a bar")
    for alpha, pair in rates.items():
        say(f"α = {alpha:4}: measured rate {pair[0]:8.4f}, eigenvalue {pair[1]:8.4f}")
    for axes in figure.axes:
        axes.legend(fontsize="small", ncols=2 if axes is by_mode else 1)
        axes.grid()
    save(figure, out, "stability")
    return rates


if __name__ == "__main__":
    launch(main, __doc__)
