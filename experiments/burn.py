"""The burn's area for several permeabilities, and the parameters that decide its final area."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, row, save, table

import mvpe_fd as mv
from mvpe_fd.results.plotting.graphs import sensitivity_figure

KAPPAS = (np.inf, 1e-3, 1e-4)
MATERIAL = ("poisson", "mu1", "mu2")


def main(out: Path, changes: dict | None = None) -> tuple[dict[float, np.ndarray], mv.Sensitivity]:
    """Returns the relative area after each step for each κ, and the ranking."""
    areas = {}
    problem, figure = mv.load_case("burn", changes), new_figure(5.5, 3.6)
    axes = figure.add_subplot(xlabel="day", ylabel="relative wound area")
    table("κ, cm⁴/(N day)", "Least area", "On day", "After a year", "Highest pressure, N/cm²")
    for kappa in KAPPAS:
        rows = [s.measures for s in mv.Simulation(problem.replace({"material.kappa": kappa}))]
        t, area, peak = (
            np.array([r[name] for r in rows]) for name in ("t", "volume.wound", "p_max")
        )
        areas[kappa] = area = area / area[0]
        axes.plot(t, area, label=f"κ = {kappa:g}")
        row(
            f"{kappa:g}",
            f"{area.min():.3f}",
            f"{t[area.argmin()]:.0f}",
            f"{area[-1]:.3f}",
            f"{peak.max():.2g}",
        )
    axes.legend()
    axes.grid()
    save(figure, out, "burn_area")

    keys = [f"parameters.{n}" for n, v in problem.parameters.items() if not isinstance(v, str)]
    result = mv.sensitivity(problem, "volume.wound", keys + [f"material.{n}" for n in MATERIAL])
    table("Key", "relative sensitivity")
    for key, relative in result.relative.items():
        row(key, f"{relative:.3g}")
    ranking = {key.partition(".")[2]: value for key, value in [*result.relative.items()][:10]}
    save(sensitivity_figure("the final wound area", ranking), out, "burn_ranking")
    return areas, result


if __name__ == "__main__":
    launch(main, __doc__)
