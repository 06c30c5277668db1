"""Makes the measurements of the bundled cases `cartilage` and `dynamic`, as a machine would."""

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


def sweep(out: Path) -> None:
    """The stiffness gets a noise of 0.3% of its amplitude."""
    table = mv.Simulation(mv.load_case("dynamic", TRUTH)).solve().oscillations["shake"]
    parts = np.array([table[f"{part}.force.top.y"] for part in ("in_phase", "out_of_phase")])
    parts += 0.003 * np.hypot(*parts) * np.random.default_rng(0).normal(size=parts.shape)
    lines = ["Made by experiments/cartilage.py, not measured"]
    lines.append('"Frequency, Hz","Storage, N/mm","Loss, N/mm"')
    lines += [f"{f:g},{a:.3f},{b:.3f}" for f, a, b in zip(table["frequency"], *parts, strict=True)]
    out.mkdir(parents=True, exist_ok=True)
    (out / "dynamic.csv").write_text("\n".join(lines) + "\n")
    say(f"Wrote {out / 'dynamic.csv'}")


if __name__ == "__main__":
    launch(lambda out: (main(out), sweep(out)), __doc__)
