"""The strain law: a skew part under G, the limit κ → ∞, and no permanent displacement for G = 0."""

from pathlib import Path

import numpy as np
from figures import launch, new_figure, save, say
from verification import uniform

import mvpe_fd as mv

FLOW = np.array([[0.2, -1.0, 0.3], [0.8, -0.1, 0.5], [0.1, -0.6, 0.1]])
STRAIN = np.array([[0.1, 0.08, -0.02], [-0.04, 0.05, 0.06], [0.03, 0.0, -0.1]])
GROWTH = np.array([[0.1, 0.2, 0.0], [0.2, -0.1, 0.05], [0.0, 0.05, 0.3]])


def main(out: Path) -> dict[str, float]:
    figure = new_figure(12, 3.5)
    skew, limit, permanent = figure.subplots(1, 3)
    time, results = mv.Time(step=0.005, end=2), {}
    t = np.linspace(0, time.end, round(time.end / time.step) + 1)
    for label, alpha, growth in (
        ("G symmetric", 0, GROWTH),
        ("G = ε", 1, 0),
        ("G = −ε/2", -0.5, 0),
    ):
        norms = mv.theory.skew_norms(FLOW, STRAIN, time, alpha=alpha, growth=growth)
        skew.semilogy(t[::20], norms[::20] / norms[0], "o", markersize=4, label=label)
        skew.semilogy(t, np.exp(-alpha * t), "k", linewidth=0.8)
        results[label] = abs(norms / norms[0] * np.exp(alpha * t) - 1).max()
        say(f"{label}: |skw ε| is within {results[label]:.2%} of exp(−αt)")
    skew.set(xlabel="$t$", ylabel="|skw ε| / initial", title="A skew part, and exp(−αt)")

    kappas = [0.1, 1, 10, 100, 1000]
    errors = [uniform.morphoelastic_limit(kappa, steps=100) for kappa in kappas]
    limit.loglog(kappas, errors, "o-", label="displacement")
    limit.set(xlabel="κ", ylabel="distance from morphoelasticity", title="The limit κ → ∞")

    for alpha in (0, 0.1, 0.3):
        t, tip = uniform.unloading(alpha)
        permanent.plot(t, tip, label=f"α = {alpha}")
        say(f"α = {alpha}: the permanent displacement is {tip[-1]:.3g}")
    permanent.set(xlabel="$t$", ylabel="displacement", title="A load until $t = 2$", xlim=(0, 15))
    for axes in figure.axes:
        axes.legend(fontsize="small")
        axes.grid()
    save(figure, out, "strain_law")
    return results


if __name__ == "__main__":
    launch(main, __doc__)
