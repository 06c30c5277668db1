"""Makes the measurements of the bundled case `nanoindentation`, on a finer mesh than its own."""

from pathlib import Path

import numpy as np
from figures import launch, say

import mvpe_fd as mv

TRUTH = {"material.mu": 12.0, "material.lambda": 8.0, "material.kappa": 2.0}
NOISE = 2.0  # nN
TIMES = np.r_[np.arange(0, 0.05, 0.005), np.geomspace(0.05, 30, 110)].round(4)


def main(out: Path, changes: dict | None = None) -> None:
    finer = {"mesh.cells": [200, 32], "time.tolerance": 3e-3} | (changes or {})
    history = mv.Simulation(mv.load_case("nanoindentation", TRUTH | finer)).history()
    load = np.interp(TIMES, history["t"], history["force.probe"])
    load += np.random.default_rng(0).normal(0, NOISE, len(TIMES))
    lines = ["Made by experiments/nanoindentation.py, not measured", '"Time, s","Load, uN"']
    lines += [f"{t:g},{value / 1000:.4f}" for t, value in zip(TIMES, load, strict=True)]
    out.mkdir(parents=True, exist_ok=True)
    (out / "nanoindentation.csv").write_text("\n".join(lines) + "\n")
    say(f"Wrote {out / 'nanoindentation.csv'}")


if __name__ == "__main__":
    launch(main, __doc__)
