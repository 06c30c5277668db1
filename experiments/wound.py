"""The wound's area with and without remodelling, and the parameters that decide its final area."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, save, say

import mvpe_fd as mv
from mvpe_fd.results.plotting.graphs import sensitivity_figure

KEYS = [
    "parameters.pull", "parameters.peak_day", "material.alpha", "material.young",
    "regions.wound.young", "material.poisson", "material.mu1", "material.mu2", "material.kappa",
]  # fmt: skip


def main(out: Path, changes: dict | None = None) -> tuple[dict[float, np.ndarray], mv.Sensitivity]:
    problem = mv.load_case("wound", changes)
    figure, areas = new_figure(5.5, 3.6), {}
    axes = figure.add_subplot(xlabel="day", ylabel="relative wound area")
    for alpha in (0, 0.02, 0.05):
        states = mv.Simulation(problem.replace({"material.alpha": alpha}))
        t, area = np.transpose([(state.t, state.measures["volume.wound"]) for state in states])
        areas[alpha] = area / area[0]
        axes.plot(t, areas[alpha], label=f"α = {alpha} / day")
        say(f"α = {alpha}: smallest area {areas[alpha].min():.4f}, final {areas[alpha][-1]:.4f}")
    axes.legend(loc="upper right", bbox_to_anchor=(1, 0.5))
    axes.grid()
    save(figure, out, "wound_area")

    result = mv.sensitivity(problem, "volume.wound", KEYS)
    for key, relative in result.relative.items():
        say(f"{key:24} {relative:10.2e}")
    save(sensitivity_figure("the final wound area", result.relative), out, "wound_ranking")
    return areas, result


if __name__ == "__main__":
    launch(main, __doc__)
