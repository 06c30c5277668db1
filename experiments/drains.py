"""Weak and strong drains on Terzaghi's column, and both degrees on coarse meshes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from figures import launch, new_figure, row, save, table
from verification import coarse_meshes, drains

STRONG, LINEAR = {"method.drain": "strong", "method.degree": 1}, {"method.degree": 1}


def draw(out: Path) -> None:
    column, figure = drains.bare(2), new_figure(8, 3.2)
    whole, errors = figure.subplots(1, 2)
    t = np.linspace(0, 0.5, 200) ** 2
    whole.plot(t**0.5, drains.exact_settlement(column, t), color="0.6", lw=3, label="exact")
    for label, changes in (("strong drain", STRONG), ("weak drain", LINEAR)):
        t, computed, _ = drains.settlement(column, changes | {"time.end": 0.25})
        whole.plot(t[1:] ** 0.5, computed[1:], label=label)
        errors.plot(t[1:] ** 0.5, 100 * (computed - drains.exact_settlement(column, t))[1:])
    whole.set(ylabel="settlement / its final value", ylim=(0, None))
    errors.set(ylabel="error, % of the final value")
    for axes in (whole, errors):
        axes.set(xlabel=r"$\sqrt{\kappa (2\mu + \lambda) t}\, / L$", xlim=(0, 0.5))
        axes.grid()
    whole.legend()
    save(figure, out, "drains")


def report_columns(dimensions: Sequence[int]) -> None:
    methods = {
        "Strong, degree 1": STRONG,
        "Weak, degree 1": LINEAR,
        "Weak, degree 2": {"method.degree": 2},
    }
    columns = {f"{d}D": [drains.bare(d)] for d in dimensions}
    columns |= {f"{d}D, under a plate": [drains.under_a_plate(d)] for d in dimensions}
    if 2 in dimensions:
        columns["2D, unstructured"] = [drains.unstructured(2)]
        for label, aspect in (("long", 1 / 4), ("wide", 4)):
            angled = [drains.with_fibres(2, angle, aspect) for angle in range(0, 91, 10)]
            columns[f"2D, fibres, {label} cells"] = angled
    table("Column", *methods)
    for name, own in columns.items():
        worst = [np.max([drains.errors(c, m) for c in own], axis=0) for m in methods.values()]
        row(name, *(f"{settlement:.1%}, {outside:.1%}" for settlement, outside in worst))


def report_degrees(cases: Sequence) -> None:
    table("Problem", "Degree 1", "Degree 2")
    for case in cases:
        errors = (coarse_meshes.error(case(), {"method.degree": degree}) for degree in (1, 2))
        row(case.__name__.replace("_", " "), *(f"{error:+.1%}" for error in errors))


def main(
    out: Path, dimensions: Sequence[int] = (1, 2, 3), cases: Sequence = tuple(coarse_meshes.CASES)
) -> None:
    draw(out)
    report_columns(dimensions)
    report_degrees(cases)


if __name__ == "__main__":
    launch(main, __doc__)
