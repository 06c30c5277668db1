"""Prints the tables of docs/explanation/verification.md, and draws the convergence plots."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from figures import launch, new_figure, row, save, table
from verification import (
    column,
    consolidation,
    contact,
    error_bars,
    finite_strain,
    growing_core,
    hyperelastic,
    laboratory,
    manufactured,
    manufactured_ring,
    order,
    species,
    uniform,
)
from verification.manufactured_variants import NeoHookean, Quadratic, WithSpecies

import mvpe_fd as mv


class Study(NamedTuple):
    """Errors by quantity at each size. `expected` is the order, or the order of each quantity."""

    name: str
    variable: str
    sizes: Sequence[float]
    errors: dict[str, Sequence[float]]
    expected: str


def by_field(rows: list[dict[str, float]]) -> dict[str, Sequence[float]]:
    return {field: [errors[field] for errors in rows] for field in rows[0]}


def manufactured_studies(levels: int) -> Iterator[Study]:
    for dimension, counts in ((2, [4, 8, 16, 32][:levels]), (3, [4, 8, 16][:levels])):
        for strain in ("DG0", "P1"):
            name = f"Manufactured, {dimension}D, {strain}"
            rows = [manufactured.errors(dimension, strain, n, n * n // 4) for n in counts]
            expected = "2, 1, 2" if strain == "DG0" else "2, 2, 2"
            yield Study(f"{name}, space", "h", [1 / n for n in counts], by_field(rows), expected)
            steps = [8, 16, 32, 64][:levels]
            rows = [manufactured.errors(dimension, strain, 4, n, waviness=0) for n in steps]
            yield Study(
                f"{name}, time", "Δt", [manufactured.END / n for n in steps], by_field(rows), "1"
            )
            steps = [16, 32, 64, 128][:levels]
            if dimension == 2:
                rows = [manufactured.errors(2, strain, 4, n, waviness=0, order=2) for n in steps]
                sizes = [manufactured.END / n for n in steps]
                yield Study(f"{name}, order 2", "Δt", sizes, by_field(rows), "2")
    counts = [4, 8, 16, 32][:levels]
    rows = [manufactured_ring.errors(n, n * n // 4) for n in counts]
    yield Study(
        "Manufactured, axisymmetric", "h", [1 / n for n in counts], by_field(rows), "2, 1, 2"
    )
    counts = [4, 8, 16][:levels]
    rows = [WithSpecies(2, "DG0", n, n * n // 4).errors() for n in counts]
    yield Study("Manufactured, with species", "h", [1 / n for n in counts], by_field(rows), "2")
    counts = [8, 16, 32][:levels]
    rows = [NeoHookean(2, "DG0", n, n * n // 4).errors() for n in counts]
    yield Study(
        "Manufactured, neo-Hookean", "h", [1 / n for n in counts], by_field(rows), "2, 1, 2"
    )
    counts = [3, 6, 12][:levels]
    rows = [Quadratic(2, "DG0", n, round(6 * n**1.5), order=2).errors() for n in counts]
    yield Study("Manufactured, degree 2", "h", [1 / n for n in counts], by_field(rows), "3, 2")


def closed_form_studies(peaks: dict[str, Any], levels: int) -> Iterator[Study]:
    def in_space(name: str, counts: list[int], errors: list[float], expected: str = "2") -> Study:
        return Study(name, "h", [1 / n for n in counts], {"p": errors}, expected)

    counts = [10, 20, 40, 80][:levels]
    yield in_space("Terzaghi", counts, [consolidation.terzaghi(n, n * n // 10) for n in counts])
    counts = [8, 16, 32][:levels]
    peaks["Mandel"] = runs = {n: consolidation.mandel(n, n * n // 2) for n in counts}
    yield in_space("Mandel", counts, [abs(p - exact).max() for _, p, exact in runs.values()])
    counts = [4, 8, 16][:levels]
    peaks["Cryer"] = runs = {n: consolidation.cryer(n, n * n // 2) for n in counts}
    yield in_space("Cryer", counts, [abs(p - exact)[-1] for _, p, exact in runs.values()])
    counts = [16, 32, 64][:levels]
    yield in_space(
        "Barry–Mercer", counts, [consolidation.barry_mercer(n, n * n // 32)[0] for n in counts]
    )

    for name, counts, error in (
        ("Oxygen in a slab", [20, 40, 80], species.oxygen_in_a_slab),
        ("A dead core", [20, 40, 80], species.dead_core),
        ("A carried front", [50, 100, 200], species.front_error),
    ):
        yield Study(name, "h", [1 / n for n in counts], {"z": [*map(error, counts)]}, "2")

    steps = [10, 20, 40, 80][:levels]
    for name, field, error in (
        ("Kelvin–Voigt creep", "u", uniform.kelvin_voigt),
        ("Stress-free growth", "V", lambda n: uniform.free_growth(n)[0]),
        ("Rigid rotation", "ε", uniform.rigid_rotation),
        ("Fluid volume", "V", uniform.fluid_volume),
        ("Decay of a mode", "s", lambda n: abs(np.divide(*uniform.mode_decay(100, 1 / n)) - 1)),
    ):
        yield Study(name, "Δt", [1 / n for n in steps], {field: [*map(error, steps)]}, "1")
    for name, error in (
        ("Stress-free growth, order 2", lambda n: uniform.free_growth(n, 2)[0]),
        ("Dilution, order 2", lambda n: species.dilution(n, 2)),
        ("Fluid volume, order 2", lambda n: uniform.fluid_volume(n, 2)),
    ):
        yield Study(
            name,
            "Δt",
            [1 / n for n in steps],
            {"z" if "Dil" in name else "V": [*map(error, steps)]},
            "2",
        )
    kappas = [1, 10, 100, 1000][:levels]
    errors = {"u": [uniform.morphoelastic_limit(kappa) for kappa in kappas]}
    yield Study("Morphoelastic limit", "1/κ", [1 / kappa for kappa in kappas], errors, "1")


def draw_studies(studies: list[Study], out: Path, name: str, columns: int) -> None:
    rows = -(-len(studies) // columns)
    figure = new_figure(3.1 * columns, 2.8 * rows)
    for index, study in enumerate(studies):
        axes = figure.add_subplot(rows, columns, index + 1)
        for field, errors in study.errors.items():
            axes.loglog(
                study.sizes, errors, "o-", label=f"{field}: order {order(study.sizes, errors):.2f}"
            )
        axes.set_xticks(study.sizes, [f"{size:.2g}" for size in study.sizes])
        axes.set_xticks([], minor=True)
        title = study.name.removeprefix("Manufactured, ")
        axes.set(title=title, xlabel=study.variable, ylabel="error")
        low, high = axes.get_ylim()  # make room for the legend above the curves
        axes.set_ylim(low, high * (high / low) ** (0.13 * len(study.errors)))
        axes.legend(fontsize="small", loc="upper left")
        axes.grid()
    save(figure, out, name)


def report_peaks(peaks: dict[str, Any], out: Path) -> None:
    meshes = ["coarse", "medium", "fine"][: len(peaks["Cryer"])]
    table("Peak of the centre pressure / its initial value", *meshes, "exact")
    figure = new_figure(9, 3.4)
    for axes, (name, runs) in zip(figure.subplots(1, 2), peaks.items(), strict=True):
        for cells, (t, computed, _) in runs.items():
            axes.plot(t, computed, label=f"{cells} cells a side")
        t, _, exact = runs[max(runs)]
        axes.plot(t, exact, "k--", label="exact")
        axes.set(title=name, xlabel="$t$", ylabel="centre pressure / initial value")
        axes.legend()
        row(name, *(f"{run[1].max():.4f}" for run in runs.values()), f"{exact.max():.4f}")
    save(figure, out, "mandel_cryer")


def report_overshoot() -> None:
    table("First step of the column", "overshoot, β = 0", '"auto"', 'L1 error, "auto"')
    for dimension, cells in ((1, 20), (2, 20), (3, 10)):
        bare = column.column(
            "structured", dimension, cells, {"method.beta": 0, "method.solver": "direct"}
        )
        auto = column.overshoot(column.column("structured", dimension, cells))
        row(f"{dimension}D", f"{column.overshoot(bare)[0]:.0%}", f"{auto[0]:.2%}", f"{auto[1]:.4f}")
    plain, auto = (consolidation.barry_mercer(32, 1, 1e-5, beta)[1] for beta in (0, "auto"))
    row("Barry–Mercer, ωt = 1e-5: −p_min / p_max", f"{plain:.0%}", f"{auto:.2%}", "")


def report_finite_strain() -> None:
    table("Exponent of the permeability", "Settlement at t = 0.5", "Published", "At the end")
    for exponent, published in finite_strain.PUBLISHED.items():
        problem = finite_strain.column(exponent)
        long = problem.replace({"time.step": 20, "time.end": 2000})
        early, late = map(finite_strain.settlement, (problem, long))
        row(exponent, f"{early:.4f}", published, f"{late:.5f}")


def report_large_strains() -> None:
    table("Law", "homogeneous stresses", "left by a cycle", "volume of a sealed body")
    for name, law in hyperelastic.LAWS.items():
        volume = mv.Simulation(hyperelastic.squeezed(law)).solve().measures["volume"]
        errors = hyperelastic.homogeneous(name), hyperelastic.closed_cycle(law), abs(volume - 1)
        row(name, *(f"{error:.0e}" for error in errors))
    table("Test", "error")
    row("Free growth: stress / μ", f"{hyperelastic.free_growth('neo-hookean'):.0e}")
    for name, dimension in (("disc", 2), ("ball", 3)):
        errors = growing_core.errors(dimension)
        row(f"A core in a {name}: displacement, stress", ", ".join(f"{e:.2%}" for e in errors))
    for name in ("linear", "neo-hookean"):
        row(f"Two Maxwell branches, {name}: force", f"{hyperelastic.relaxing_plug(name):.2%}")
    for dimension in (1, 2):
        overshoot, _ = hyperelastic.squeezed_column("holmes-mow", dimension)
        row(f"A column squeezed to half, {dimension}D: overshoot", f"{overshoot:.2%}")


def report_tools() -> None:
    table("Tool on a half-space", "instant force", "final force")
    for shape in contact.TOOLS:
        row(shape, *(f"{error:+.1%}" for error in contact.limits(shape)))
    travel, pressure = contact.mandel()
    table("Test", "largest error")
    row("Relaxation under a porous punch", f"{contact.porous_punch():.1%}")
    row("Mandel's slab under a force: travel, pressure", f"{travel:.2%}, {pressure:.2%}")
    row("Creep of an unconfined plug", f"{contact.creep():.2%}")


def report_error_bars() -> None:
    table("Problem", "mesh: estimate", "true", "steps: estimate", "true")
    for name, case in (*error_bars.columns(), *error_bars.others()):
        errors = error_bars.estimated_and_true(case).values()
        row(name, *(f"{error:.1e}" for pair in errors for error in pair))
    table("Runs", "largest error of an index", "of a percentile")
    for runs in (32, 64, 128):
        found = mv.uncertainty(error_bars.uncertain_column(), "top.ux", runs=runs).results
        indices, percentiles = error_bars.errors_of_statistics(found["top.ux"])
        row(runs, f"{indices:.3f}", f"{percentiles:.1%}")


def report_laboratory() -> None:
    _, ball, exact = consolidation.cryer(32, 50, is_ring=True)
    table("Test", "largest error")
    for name, error in {
        "Confined ramp and hold": laboratory.confined(),
        "Unconfined ramp and hold": laboratory.unconfined({"material.poisson": 0.2}),
        "Unconfined, with fibres": laboratory.unconfined({"parameters.collagen": 3}),
        "Cryer's ball, axisymmetric": abs(ball - exact).max(),
        "Leaky vessels": laboratory.leaky_ball(32, 5)[0],
    }.items():
        row(name, f"{error:.2%}")


def report_species() -> None:
    table("The 1D burn", "least length", "on day", "day 100", "day 365")
    for name, found in (("100 cells", species.burn_in_1d(100)), ("finite volumes", species.BURN)):
        row(name, *(f"{value:.4g}" for value in found.values()))
    table("Fisher's wave", "error of its speed")
    row("200 cells, tolerance 1e-3", f"{species.fisher_wave(200):.2%}")


def main(out: Path, levels: int = 4) -> None:
    """Each study takes at most this many `levels` of refinement."""
    table("Problem", "refined", "error of", "finest error", "order", "expected")
    peaks: dict[str, Any] = {}
    groups: dict[str, list[Study]] = {"manufactured": [], "closed_forms": []}
    for studies, source in zip(
        groups.values(),
        (manufactured_studies(levels), closed_form_studies(peaks, levels)),
        strict=True,
    ):
        for study in source:
            finest = ", ".join(f"{errors[-1]:.1e}" for errors in study.errors.values())
            orders = ", ".join(
                f"{order(study.sizes, errors):.2f}" for errors in study.errors.values()
            )
            refined = f"{study.variable} to {study.sizes[-1]:.3g}"
            row(study.name, refined, ", ".join(study.errors), finest, orders, study.expected)
            studies.append(study)
    report_peaks(peaks, out)
    report_laboratory()
    report_tools()
    report_species()
    report_finite_strain()
    report_large_strains()
    report_overshoot()
    report_error_bars()
    draw_studies(groups["manufactured"], out, "manufactured", columns=4)
    draw_studies(groups["closed_forms"], out, "closed_forms", columns=4)


if __name__ == "__main__":
    launch(main, __doc__)
