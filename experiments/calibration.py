"""The wound's pull and remodelling rate, recovered from clean and from noisy synthetic areas."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, row, save, table

import mvpe_fd as mv

TRUTH = {"parameters.pull": 5.0, "material.alpha": 0.02}
START = {"parameters.pull": 3.0, "material.alpha": 0.06}
NOISE = 0.02  # cm², of a wound of 12.5 cm²


def areas(problem: mv.Problem) -> np.ndarray:
    return np.transpose([(s.t, s.measures["volume.wound"]) for s in mv.Simulation(problem)])


def main(out: Path, cells: int = 24) -> dict[str, mv.Fit]:
    problem = mv.load_case(
        "wound", {"mesh.cells": [cells] * 2, "time.step": 5, "time.end": 100, **TRUTH}
    )
    days = np.arange(7.0, 100, 7)  # weekly, so mostly between steps
    clean = np.interp(days, *areas(problem))
    noisy = clean + np.random.default_rng(0).normal(0, NOISE, len(days))
    data = {
        "clean": {"t": days, "volume.wound": clean},
        "noisy": {"t": days, "volume.wound": noisy, "volume.wound.sd": np.full(len(days), NOISE)},
    }
    fits = {name: mv.fit(problem.replace(START), data[name], list(TRUTH)) for name in data}
    table("data", "key", "true", "fitted", "standard error", "runs")
    for name, fit in fits.items():
        for key, value in fit.parameters.items():
            row(name, key, TRUTH[key], f"{value:.6g}", f"{fit.standard_errors[key]:.2g}", fit.runs)

    figure = new_figure(5.5, 3.6)
    axes = figure.add_subplot(xlabel="day", ylabel="wound area, cm²")
    axes.errorbar(days, noisy, NOISE, fmt="k.", label="noisy data")
    axes.plot(*areas(problem.replace(START)), ":", label="start")
    axes.plot(*areas(fits["noisy"].problem), label="fit")
    axes.legend()
    save(figure, out, "calibration")
    return fits


if __name__ == "__main__":
    launch(main, __doc__)
