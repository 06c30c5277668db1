"""Where the paper's law and the hyperelastic laws part: in stretch, in shear and in a cycle."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, save, say
from verification.hyperelastic import CYCLE, LAWS, MODULI, MU, deformed, stresses

CURVES = {
    "linear": MODULI | {"material.law": "linear"},
    "neo-hookean": LAWS["neo-hookean"],
    "holmes-mow, stiffening 0.7": LAWS["holmes-mow"],
    "ogden, exponent −8": LAWS["ogden"],
}


def along(law: dict, path: list[tuple[float, float, float]], steps: int) -> np.ndarray:
    """Return σ/μ along a path of (stretch in x, stretch in y, shear), starting at rest."""
    found = stresses(deformed(law | {"time.step": 1 / steps, "time.order": 2}, path))
    return np.concatenate([np.zeros((1, 3, 3)), found / MU])


def main(out: Path, curves: dict[str, dict] = CURVES, steps: int = 50) -> dict[str, float]:
    """Return, for each law, the share of its peak stress that the cycle leaves behind."""
    figure, left = new_figure(11, 3.7), {}
    stretched, sheared, cycled = figure.subplots(1, 3)
    share = np.linspace(0, 1, steps + 1)
    for label, law in curves.items():
        style = {"color": "k", "linewidth": 2} if label == "linear" else {}
        shorter, longer = (along(law, [(end, 1, 0)], steps)[:, 0, 0] for end in (0.5, 2))
        stretches = np.r_[1 - share[::-1] / 2, 1 + share]
        stretched.plot(stretches, np.r_[shorter[::-1], longer], label=label, **style)
        sheared.plot(2 * share, along(law, [(1, 1, 2)], steps)[:, 0, 1], **style)
        sizes = abs(along(law, CYCLE, steps)).max(axis=(1, 2))
        cycled.plot(np.linspace(0, 4, len(sizes)), sizes / sizes.max(), **style)
        left[label] = sizes[-1] / sizes.max()
        say(f"{label}: the cycle leaves {left[label]:.2g} of its peak stress")
    stretched.set(title="A confined stretch", xlabel="stretch", ylabel="stress / μ", ylim=(-6, 6))
    sheared.set(title="Simple shear", xlabel="amount", ylabel="shear stress / μ", ylim=(0, 3))
    cycled.set(title="A closed cycle", ylabel="largest stress / its peak")
    cycled.set_xticks(range(5), ["rest", "stretch", "both", "shear", "rest"])
    for axes in figure.axes:
        axes.grid()
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    save(figure, out, "solid_laws")
    return left


if __name__ == "__main__":
    launch(main, __doc__)
