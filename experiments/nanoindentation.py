"""Makes the records of the cases `nanoindentation` and `cantilever`, on a finer mesh."""

from pathlib import Path

import numpy as np
from figures import launch, say

import mvpe_fd as mv

TRUTH = {"material.mu": 12.0, "material.lambda": 8.0, "material.kappa": 2.0}
NOISE = 2.0  # nN
TIMES = np.r_[np.arange(0, 0.05, 0.005), np.geomspace(0.05, 30, 110)].round(4)
GAP, ZERO = 1.0, 40.0  # of the cantilever's record, in µm and nN
PIEZO = [[0, 0], [0.15, 3.3]]
RAW_TIMES = np.r_[np.arange(0, 0.15, 0.003), 0.14 + np.geomspace(0.01, 29.86, 110)].round(4)


def load(case: str, changes: dict, times: np.ndarray) -> np.ndarray:
    finer = {"mesh.cells": [200, 32], "time.tolerance": 3e-3}
    history = mv.Simulation(mv.load_case(case, TRUTH | finer | changes)).history()
    noise = np.random.default_rng(0).normal(0, NOISE, len(times))
    return np.interp(times, history["t"], history["force.probe"]) + noise


def write(path: Path, columns: dict[str, np.ndarray]) -> None:
    lines = ["Made by experiments/nanoindentation.py, not measured"]
    lines.append(",".join(f'"{heading}"' for heading in columns))
    lines += [",".join(f"{v:.4f}" for v in row) for row in zip(*columns.values(), strict=True)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    say(f"Wrote {path}")


def cantilever(out: Path, changes: dict) -> None:
    raw = load("cantilever", {"tables.piezo": PIEZO, "parameters.gap": GAP} | changes, RAW_TIMES)
    piezo = np.interp(RAW_TIMES, *np.transpose(PIEZO))
    columns = {"Time, s": RAW_TIMES, "Piezo, um": piezo, "Load, uN": (raw + ZERO) / 1000}
    write(out / "cantilever.csv", columns)


def main(out: Path, changes: dict | None = None) -> None:
    clean = load("nanoindentation", changes or {}, TIMES)
    write(out / "nanoindentation.csv", {"Time, s": TIMES, "Load, uN": clean / 1000})
    cantilever(out, changes or {})


if __name__ == "__main__":
    launch(main, __doc__)
