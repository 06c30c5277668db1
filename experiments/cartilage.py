"""Makes the measurements of the bundled case `cartilage`, as a testing machine would save them."""

from pathlib import Path

import numpy as np
from figures import launch, say

import mvpe_fd as mv

TRUTH = {"material.young": 0.2, "parameters.collagen": 2.5, "material.kappa": 0.01}
PRELOAD, NOISE = 0.2, 0.003  # in newtons


def main(out: Path) -> None:
    t = np.arange(0.0, 351)
    problem = mv.load_case("cartilage", TRUTH | {"time.stops": t, "time.tolerance": 1e-4})
    force = {state.t: state.measures["force.top.y"] for state in mv.Simulation(problem)}
    load = PRELOAD - np.array([force[moment] for moment in t])
    load += np.random.default_rng(0).normal(0, NOISE, len(t))
    rows = zip(t, np.interp(t, [0, 50], [0, 0.04]), load, strict=True)
    lines = ["Made by experiments/cartilage.py, not measured", '"Time, s","Position, mm","Load, N"']
    lines += [f"{moment:g},{position:.4f},{value:.4f}" for moment, position, value in rows]
    out.mkdir(parents=True, exist_ok=True)
    (out / "cartilage.csv").write_text("\n".join(lines) + "\n")
    say(f"Wrote {out / 'cartilage.csv'}")


if __name__ == "__main__":
    launch(main, __doc__)
