"""A spheroid's growth, free and in gels that stiffen more or less, and the stress that is left."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, save, say

import mvpe_fd as mv


def main(out: Path, changes: dict | None = None) -> dict[float, float]:
    """Return the final radius for each stiffening of the gel."""
    problem, figure, radii = mv.load_case("embedded", changes), new_figure(11, 3.4), {}
    size, compression, profile = figure.subplots(1, 3)
    for stiffening in (0, 0.5, 2):
        states = list(mv.Simulation(problem.replace({"regions.host.stiffening": stiffening})))
        t, moved, stress = (
            np.array([state.measures[name] for state in states])
            for name in ("t", "rim.ux", "compression")
        )
        size.plot(t, 100 + moved, label=f"stiffening = {stiffening}")
        compression.plot(t, stress)
        radii[stiffening] = 100 + moved[-1]
        say(f"stiffening {stiffening}: radius {radii[stiffening]:.1f} µm, {stress[-1]:.3f} kPa")
        if stiffening == problem["regions.host.stiffening"]:
            draw_stresses(profile, states[-1])
    size.plot(t, 100 * np.exp(problem["parameters.rate"] * t), "k--", label="without a gel")
    size.set(xlabel="day", ylabel="radius [µm]", ylim=(100, 200))
    size.legend(loc="lower right", fontsize="small")
    compression.set(xlabel="day", ylabel="compression of the tumour [kPa]")
    for axes in figure.axes:
        axes.grid()
    save(figure, out, "embedded")
    return radii


def draw_stresses(axes, state: mv.State) -> None:
    """Draw the largest and the least principal stress of each cell against its present radius."""
    arrays = state.arrays()
    radius = np.linalg.norm((arrays["X"] + arrays["u"])[arrays["cells"]].mean(axis=1), axis=1)
    for name, label, colour in (("stress_1", "hoop", "C3"), ("stress_3", "radial", "C4")):
        axes.plot(radius, state.sample(name), ".", markersize=2, color=colour, label=label)
    axes.set(xlabel="radius [µm]", ylabel=f"stress on day {state.t:g} [kPa]")
    axes.legend(markerscale=4)


if __name__ == "__main__":
    launch(main, __doc__)
