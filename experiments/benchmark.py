"""Prints the tables of docs/explanation/performance.md. All parts take about 30 minutes on two idle cores."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.processes import Cost, measure
from benchmarks.workloads import paper
from figures import row, table

from mvpe_fd.inputs.case import case_text
from mvpe_fd.results.tables import read_history

HERE = Path(__file__).parent
SQUARE, CUBE, STEPS = [160, 160], [20, 20, 20], 20


def shown(cost: Cost) -> str:
    return f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB"


def size(cells: list[int]) -> str:
    return "×".join(map(str, cells))


def job(name: str, ranks: int = 1, **arguments: Any) -> tuple[Cost, Any]:
    cost = measure(HERE / "benchmarks/workloads.py", name, json.dumps(arguments), ranks=ranks)
    return cost, json.loads(cost.output)


def mvpe_run(cells: list[int], steps: int, ranks: int = 1) -> tuple[Cost, float]:
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "case.toml"
        case.write_text(case_text(paper(cells, steps), {}))
        flags = ["--no-plots", "--no-fields", "--out", folder]
        cost = measure("-m", "mvpe_fd", "run", case, *flags, ranks=ranks)
        return cost, read_history(Path(folder) / "history.csv")["tv"][-1]


def speed() -> None:
    table("20 steps", "plain, LU", "plain, multigrid", "`mvpe run`", "speed-up", "`tv` differs by")
    for cells in (SQUARE, CUBE):
        script, beta = HERE / "benchmarks/plain_firedrake.py", paper(cells, 1).method.beta
        for solver in ("lu", "multigrid"):  # to fill the caches
            measure(script, solver, 1, beta, *[2] * len(cells))
        mvpe_run(cells, 1)
        multigrid = measure(script, "multigrid", STEPS, beta, *cells)
        lu = measure(script, "lu", STEPS, beta, *cells, limit=round(multigrid.seconds))
        ours, tv = mvpe_run(cells, STEPS)
        speed_up = min(lu.seconds, multigrid.seconds) / ours.seconds
        lu_text = shown(lu) if lu.output else f"stopped at {lu.seconds:.0f} s"
        row(
            size(cells),
            lu_text,
            shown(multigrid),
            shown(ours),
            f"{speed_up:.1f}",
            f"{abs(tv / float(multigrid.output) - 1):.0e}",
        )


def iterations() -> None:
    for dimension, counts in ((2, [32, 64, 128, 256]), (3, [8, 13, 20, 32])):
        table(f"{dimension}D, cells a side", *map(str, counts), "growth")
        for name, pairs in job("iterations", dimension=dimension, counts=counts)[1].items():
            row(
                name,
                *(f"{inner:.1f} ({outer:.1f})" for outer, inner in pairs),
                f"{pairs[-1][1] / pairs[0][1]:.2f}",
            )


def scaling() -> None:
    table(
        "mesh", "unknowns", "per step", "peak memory", "over the row above: unknowns, time, memory"
    )
    for meshes in (([150] * 2, [475] * 2), ([17] * 3, [37] * 3)):
        before = None
        job("forward", cells=[2] * len(meshes[0]), steps=1)
        for cells in meshes:
            cost, result = job("forward", cells=cells, steps=6)
            now = (result["unknowns"], result["per_step"], cost.megabytes)
            ratios = (
                ", ".join(f"{a / b:.1f}" for a, b in zip(now, before, strict=True))
                if before
                else ""
            )
            row(size(cells), f"{now[0]:,}", f"{now[1]:.2f} s", f"{now[2]:.0f} MB", ratios)
            before = now


def ranks() -> None:
    table("20×20×20, 20 steps", "one rank", "two ranks", "speed-up", "results differ by")

    def gradient(cells: list[int], steps: int, count: int) -> tuple[Cost, float]:
        cost, result = job("gradient", count, cells=cells, steps=steps)
        return cost, result["slope"]

    for name, work in (("`mvpe run`", mvpe_run), ("dTV/dβ", gradient)):
        for count in (1, 2):
            work(CUBE, 2, count)
        (one, serial), (two, parallel) = work(CUBE, STEPS, 1), work(CUBE, STEPS, 2)
        row(
            name,
            shown(one),
            shown(two),
            f"{one.seconds / two.seconds:.2f}",
            f"{abs(parallel / serial - 1):.0e}",
        )


def gradients() -> None:
    seconds = job("gradient_cost", cells=[128, 128], steps=STEPS)[1]
    table("128×128, 20 steps", "time", "forward runs")
    for name, label in (
        ("forward", "forward run"),
        ("1", "value and gradient, 1 key"),
        ("10", "value and gradient, 10 keys"),
    ):
        row(label, f"{seconds[name]:.1f} s", f"{seconds[name] / seconds['forward']:.2f}")


def memory() -> None:
    peaks = job("forward", cells=[48, 48], steps=1000)[1]["memory"]
    print(f"\nPeak MB at 48×48 after 100 and 1,000 steps: {peaks[100]:.0f}, {peaks[1000]:.0f}")
    table("96×96, to t = 1", "cost", "memory over the first row", "gradient differs by")
    short = job("gradient", cells=[96, 96], steps=20, end=1, snapshots=10)[0]
    row("20 steps, 10 snapshots", shown(short), "1", "")
    whole, reference = job("gradient", cells=[96, 96], steps=200, end=1)
    row("200 steps, all stored", shown(whole), f"{whole.megabytes / short.megabytes:.2f}", "")
    long, result = job("gradient", cells=[96, 96], steps=200, end=1, snapshots=10)
    row(
        "200 steps, 10 snapshots",
        shown(long),
        f"{long.megabytes / short.megabytes:.2f}",
        f"{abs(result['slope'] / reference['slope'] - 1):.0e}",
    )


def species() -> None:
    counts = [32, 64, 128]
    table("Cells a side", "Step without", "With four species", "Ratio", "Newton", "Outer", "Inner")
    for cells, (bare, full) in zip(counts, job("species", counts=counts)[1], strict=True):
        seconds = bare["per_step"], full["per_step"]
        counted = (f"{full[name]:.1f}" for name in ("newton", "outer", "own"))
        row(cells, *(f"{s:.2f} s" for s in seconds), f"{seconds[1] / seconds[0]:.2f}", *counted)


def reading() -> None:
    table("Tetrahedra", "Abaqus", "VTU", "Gmsh 2.2")
    for cells in (26, 56):
        row(f"{6 * cells**3:,}", *(f"{s:.1f} s" for s in job("reading", cells=cells)[1].values()))


def start_up() -> None:
    table("command", "empty caches", "warm")
    with tempfile.TemporaryDirectory() as folder:
        caches = {
            name: f"{folder}/{name}"
            for name in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
        }
        costs = [measure(HERE / "paper.py", "--out", folder, **caches) for _ in range(2)]
    row("`experiments/paper.py`", *(f"{cost.seconds:.1f} s" for cost in costs))
    row("`mvpe --help`", "", f"{measure('-m', 'mvpe_fd', '--help').seconds:.2f} s")
    row("`mvpe check paper`", "", f"{measure('-m', 'mvpe_fd', 'check', 'paper').seconds:.2f} s")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            speed,
            iterations,
            scaling,
            ranks,
            gradients,
            memory,
            species,
            reading,
            start_up,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()
