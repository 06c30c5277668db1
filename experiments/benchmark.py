"""Measures the figures of docs/explanation/performance.md, in an hour on two idle cores."""

import argparse
import json
import shlex
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks import cartilage_block as block
from benchmarks.processes import Cost, empty_caches, measure, release, source_build
from benchmarks.workloads import STEPS_ALONE, paper, paper_changes
from figures import row, say, table

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.results.csv_tables import read_history

JOBS = Path(__file__).parent / "benchmarks"
SQUARE, CUBE, STEPS = [160, 160], [20, 20, 20], 20
GOAL, BDF2_STEPS = 0.0025, 80
LAST_RELEASE = "c433239"
BARE = ["--no-plots", "--no-fields"]
FIRST_RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "`wound`": ("run wound", {}),
    "`nanoindentation`": ("run nanoindentation", {}),
    "a fit of `cartilage` as an Ogden solid": (
        "fit cartilage --for material.young material.kappa",
        {"material.law": "ogden", "material.exponent": 5},
    ),
}


def shown(cost: Cost) -> str:
    return f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB"


def size(cells: list[int]) -> str:
    return "×".join(map(str, cells))


def job(name: str, ranks: int = 1, **arguments: Any) -> tuple[Cost, Any]:
    path = f"{JOBS.parent}:{JOBS.parents[1]}"  # the experiments, and the package
    cost = measure(JOBS / "workloads.py", name, json.dumps(arguments), ranks=ranks, PYTHONPATH=path)
    return cost, json.loads(cost.output)


def job_in(environment: dict[str, str], name: str, **arguments: Any) -> Cost:
    return measure(JOBS / "any_release.py", name, json.dumps(arguments), **environment)


def mvpe_run(problem: Any, ranks: int = 1) -> tuple[Cost, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "case.toml"
        case.write_text(case_text(problem, {}))
        cost = measure("-m", "mvpe_fd", "run", case, *BARE, "--out", folder, ranks=ranks)
        return cost, read_history(Path(folder) / "history.csv")


def plain(
    solver: str, cells: list[int], steps: int, step: float = 0.1, limit: float | None = None
) -> tuple[Cost, Any]:
    script, beta = JOBS / "plain_firedrake.py", paper(cells, 1).method.beta
    measure(script, solver, 1, step, beta, *[2] * len(cells))  # to fill the caches
    cost = measure(script, solver, steps, step, beta, *cells, limit=limit)
    return cost, cost.output and json.loads(cost.output)


def extrapolated(cost: Cost, clock: list[float], steps: int) -> float:
    """The seconds of a longer run, at the pace of this one's steps after the first."""
    return cost.seconds + (steps - len(clock)) * (clock[-1] - clock[0]) / (len(clock) - 1)


def speed() -> None:
    table("20 steps", "plain, LU", "plain, multigrid", "`mvpe run`", "speed-up", "`tv` differs by")
    for cells in (SQUARE, CUBE):
        mvpe_run(paper(cells, 1))
        # Ours before and after, since the machine's speed drifts.
        before, _ = mvpe_run(paper(cells, STEPS))
        multigrid, theirs = plain("multigrid", cells, STEPS)
        after, rows = mvpe_run(paper(cells, STEPS))
        ours = after._replace(seconds=(before.seconds + after.seconds) / 2)
        lu, _ = plain("lu", cells, STEPS, limit=multigrid.seconds)
        row(
            size(cells),
            shown(lu) if lu.output else f"stopped at {lu.seconds:.0f} s",
            shown(multigrid),
            shown(ours),
            f"{min(lu.seconds, multigrid.seconds) / ours.seconds:.1f}",
            f"{abs(rows['tv'][-1] / theirs['tv'] - 1):.0e}",
        )


def accuracy() -> None:
    def run(steps: int, order: int) -> tuple[Cost, np.ndarray]:
        changes = {"time.step": 2 / steps, "time.order": order, "probes.corner": [1, 1]}
        problem = paper(SQUARE, STEPS).replace(
            changes | {"method.beta": "auto", "method.degree": 1}
        )
        cost, rows = mvpe_run(problem)
        return cost, np.column_stack([rows["corner.ux"], rows["corner.uy"]])

    def error(coarse: np.ndarray, exact: np.ndarray) -> float:
        misses = coarse - exact[:: (len(exact) - 1) // (len(coarse) - 1)]
        return np.linalg.norm(misses, axis=1).max() / np.linalg.norm(exact, axis=1).max()

    finer = run(2 * BDF2_STEPS, 2)[1]
    cost, ours = run(BDF2_STEPS, 2)
    exact = finer[::2] + (finer[::2] - ours) / 3  # by Richardson
    # The plain script's steps are those of order 1, whose error falls as their length.
    needed = round(BDF2_STEPS * error(run(BDF2_STEPS, 1)[1], exact) / GOAL)
    part, theirs = plain("multigrid", SQUARE, 100, 2 / needed)
    seconds = extrapolated(part, theirs["clock"], needed)
    table("160×160, to t = 2", "steps", "error", "time", "speed-up")
    row("plain, multigrid", needed, f"{GOAL:.2%}", f"{seconds:.0f} s", 1)
    speed_up = f"{seconds / cost.seconds:.0f}"
    row("order 2", BDF2_STEPS, f"{error(ours, exact):.2%}", f"{cost.seconds:.1f} s", speed_up)


def command_time(command: str, changes: dict[str, Any], environment: dict[str, str]) -> float:
    """The seconds of an `mvpe` command, without pictures and fields."""
    flags = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
    flags += BARE if command.startswith("run") else ["--no-plots"]
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["-P", "-m", "mvpe_fd", *shlex.split(command), *flags, "--out", folder]
        return measure(*arguments, **environment).seconds


def first_and_second_time(name: str, environment: dict[str, str]) -> list[float]:
    with empty_caches() as caches:
        return [command_time(*FIRST_RUNS[name], environment | caches) for _ in range(2)]


def compare_with(name: str, other: dict[str, str]) -> None:
    """Some runs, here and in another environment, in turns."""

    def paper_run(cells: list[int], steps: int) -> Callable[[dict[str, str]], float]:
        return partial(command_time, "run paper", paper_changes(cells, steps))

    def block_run(cells: int) -> Callable[[dict[str, str]], float]:
        return partial(command_time, f"run {shlex.quote(str(block.CASE))}", block.changes(cells, 1))

    def column_step(environment: dict[str, str]) -> float:
        return 1e3 * float(job_in(environment, "column", fields=False).output)

    jobs = {
        f"{size(SQUARE)}, {STEPS} steps, s": paper_run(SQUARE, STEPS),
        "20×20, one step, s": paper_run([20, 20], 1),
        **{f"the block on {cells}³ cells, s": block_run(cells) for cells in (8, 10, 12, 16)},
        "a step of 40 cells, ms": column_step,
    }
    table("Run", name, "here", "ratio")
    for label, work in jobs.items():
        rounds = [[work(environment) for environment in (other, {})] for _ in range(2)]
        there, here = map(min, zip(*rounds, strict=True))  # the first may have compiled
        row(label, f"{there:.2f}", f"{here:.2f}", f"{here / there:.2f}")


def last_release() -> None:
    with release(LAST_RELEASE) as environment:
        compare_with(LAST_RELEASE, environment)
        for name in FIRST_RUNS:
            there, here = (first_and_second_time(name, own)[0] for own in (environment, {}))
            row(
                f"{name}, with empty caches, s",
                f"{there:.0f}",
                f"{here:.0f}",
                f"{here / there:.2f}",
            )


def cartilage_block() -> None:
    table("The block", "time", "without the estimate and the check", "error")
    for cells, degree in ((8, 1), (10, 1), (12, 1), (16, 1), (4, 2), (6, 2), (8, 2)):
        mvpe_run(block.block(cells, degree, end=2))  # to fill the caches
        cost, rows = mvpe_run(problem := block.block(cells, degree))
        bare, _ = mvpe_run(problem.replace(STEPS_ALONE))
        label = f"{size(problem.mesh.cells)} of degree {degree}"
        row(label, f"{cost.seconds:.1f} s", f"{bare.seconds:.1f} s", f"{block.error(rows):.1%}")


def built_from_source() -> None:
    compare_with("from source", source_build())


def small_steps() -> None:
    table("A step of 40 cells", "time")
    for name, fields in (("history only", False), ("with fields", True)):
        seconds = [float(job_in({}, "column", fields=fields).output) for _ in range(3)]
        row(name, f"{1e3 * statistics.median(seconds):.1f} ms")


def assembly() -> None:
    table("A residual, cells", "`firedrake.assemble`", "ours", "ratio", "results differ by")
    for cells in (40, 40_000):
        plain, ours, difference = job("assembly", cells=cells)[1]
        seconds = (f"{1e3 * s:.3f} ms" for s in (plain, ours))
        row(f"{cells:,}", *seconds, f"{ours / plain:.2f}", f"{difference:.0e}")


def iterations() -> None:
    meshes = [[32] * 2, [256] * 2, [8] * 3, [32] * 3]
    table("Inner iterations", *map(size, meshes))
    for name, counts in job("iterations", meshes=meshes)[1].items():
        row(name, *(f"{count:.1f}" for count in counts))


def hard_cases() -> None:
    table("Degree 2, five steps", "ν = 0.3", "ν = 0.499", "cells graded by 400")
    for cells in ([64, 64], [8, 8, 8]):
        found = job("hard_cases", cells=cells)[1].values()
        row(size(cells), *(f"{count} iterations, {seconds:.1f} s" for count, seconds in found))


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
    def run(count: int) -> tuple[float, float]:
        cost, rows = mvpe_run(paper(CUBE, STEPS), count)
        return cost.seconds, rows["tv"][-1]

    def long_run(count: int) -> tuple[float, float]:
        cost, rows = mvpe_run(paper([30] * 3, 3 * STEPS), count)
        return cost.seconds, rows["tv"][-1]

    def gradient(count: int) -> tuple[float, float]:
        cost, result = job("gradient", count, cells=CUBE, steps=STEPS)
        return cost.seconds, result["slope"]

    job("gradient", 2, cells=CUBE, steps=1)
    mvpe_run(paper(CUBE, 1), 2)
    table("Run", "one rank", "two ranks", "speed-up", "results differ by")
    for name, work in (
        ("20³ cells, 20 steps", run),
        ("dTV/dβ of that", gradient),
        ("30³ cells, 60 steps", long_run),
    ):
        (one, serial), (two, parallel) = work(1), work(2)
        row(
            name, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}",
            f"{abs(parallel / serial - 1):.0e}",
        )  # fmt: skip

    table("32×32×32, ranks", "first rank", "the others", "`tv` differs by")
    for count in (1, 2, 4):
        result = job("forward", count, cells=[32] * 3, steps=1)[1]
        first, *others = result["peaks"]
        if count == 1:
            serial = result["tv"]
        difference = f"{abs(result['tv'] / serial - 1):.0e}" if others else ""
        row(count, f"{first:.0f} MB", f"{max(others):.0f} MB" if others else "", difference)


def large_meshes() -> None:
    table("Making a box on four ranks", "time", "first rank", "the others")
    for cells, label in ((55, "built whole"), (56, "refined in parts")):
        seconds, (first, *others) = job("large_mesh", 4, cells=cells)[1]
        row(f"{cells}³, {label}", f"{seconds:.0f} s", f"{first:.0f} MB", f"{max(others):.0f} MB")
    kept, peak = job("whole_mesh", cells=32)[1]
    say(f"\nThe whole mesh takes {kept:.0f} bytes a cell, and {peak:.0f} while it is checked.")


def gradients() -> None:
    seconds = job("gradient_cost", cells=[128, 128], steps=STEPS)[1]
    table("128×128, 20 steps", "time", "forward runs")
    for name, label in (
        ("forward", "forward run"),
        ("1", "value and gradient, 1 key"),
        ("10", "value and gradient, 10 keys"),
    ):
        row(label, f"{seconds[name]:.1f} s", f"{seconds[name] / seconds['forward']:.2f}")
    seconds = job("checked_gradient_cost", cells=[24, 24])[1]
    table("24×24, with a tolerance", "time", "forward runs")
    row(
        "value and gradient, 10 keys",
        f"{seconds['10']:.1f} s",
        f"{seconds['10'] / seconds['forward']:.2f}",
    )


def stages() -> None:
    found = job("stage_costs", cells=[24, 12])[1]
    table("A plug of 24×12 cells", "time", "in time", "times as fast", "they differ by")
    for name, (own, in_time, difference) in found.items():
        row(name, f"{own:.1f} s", f"{in_time:.1f} s", f"{in_time / own:.0f}", f"{difference:.2%}")


def memory() -> None:
    peaks = job("forward", cells=[48, 48], steps=1000)[1]["memory"]
    say(f"\nPeak MB at 48×48 after 100 and 1,000 steps: {peaks[100]:.0f}, {peaks[1000]:.0f}")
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


def estimate() -> None:
    table("With the estimate of the error, over without", "time", "steps")
    for name, ratios in job("estimate")[1].items():
        row(name, *(f"{ratio:.2f}" for ratio in ratios))


def stability() -> None:
    table('With `buckling = "follow"`, over `"ignore"`', "time", "steps")
    for name, ratios in job("stability")[1].items():
        row(name, *(f"{ratio:.2f}" for ratio in ratios))


def species() -> None:
    counts = [32, 64, 128]
    table("Cells a side", "Step without", "With four species", "Ratio", "Newton", "Outer", "Inner")
    for cells, (bare, full) in zip(counts, job("species", counts=counts)[1], strict=True):
        seconds = bare["per_step"], full["per_step"]
        counted = (f"{full[name]:.1f}" for name in ("newton", "outer", "own"))
        row(cells, *(f"{s:.2f} s" for s in seconds), f"{seconds[1] / seconds[0]:.2f}", *counted)


def laws() -> None:
    table("A step", "linear", "neo-Hookean", "ratio")
    for cells in (SQUARE, CUBE):
        job("laws", cells=cells, steps=2)  # to fill the caches
        seconds = job("laws", cells=cells)[1]
        for label in ("elastic", "growing"):
            linear, other = (seconds[f"{law}, {label}"] for law in ("linear", "neo-hookean"))
            row(
                f"{size(cells)}, {label}",
                f"{linear:.2f} s",
                f"{other:.2f} s",
                f"{other / linear:.2f}",
            )


def swelling() -> None:
    table(
        "A step", "with swelling, over one without", "dispersed fibres, over parallel", "over none"
    )
    for cells, degree in (([48, 48], 2), (CUBE, 1)):
        t = job("swelling", cells=cells, degree=degree)[1]
        ratios = (
            t["swelling"] / t["plain"],
            t["dispersed"] / t["fibres"],
            t["dispersed"] / t["plain"],
        )
        row(f"{size(cells)} of degree {degree}", *(f"{ratio:.2f}" for ratio in ratios))


def drains() -> None:
    table("Weak over strong", "Time", "Iterations", "Time, two materials", "Iterations")
    for cells, degree, solver in (
        ([40, 40], 1, "direct"),
        ([20, 20], 2, "direct"),
        (SQUARE, 1, "iterative"),
        ([80, 80], 2, "iterative"),
        (CUBE, 1, "iterative"),
        ([10, 10, 10], 2, "iterative"),
    ):
        found = job("drains", cells=cells, degree=degree, solver=solver)[1]
        pairs = [
            zip(found[f"weak, {n}"], found[f"strong, {n}"], strict=True) for n in ("one", "two")
        ]
        ratios = (
            f"{weak / strong:.2f}" if strong else "" for pair in pairs for weak, strong in pair
        )
        row(f"{size(cells)}, degree {degree}, {solver}", *ratios)


def tools() -> None:
    table("A step", "under a pressure", "a tool with a displacement", "a tool with a force")
    for cells in ([30, 30], SQUARE, CUBE):
        job("tools", cells=cells, steps=2)  # to fill the caches
        seconds = job("tools", cells=cells)[1].values()
        for phase, plain, *others in zip(("ramp", "hold"), *seconds, strict=True):
            ratios = (f"{other / plain:.1f} times" for other in others)
            row(f"{size(cells)}, {phase}", f"{plain:.2f} s", *ratios)
    indentation = mv.load_case("nanoindentation")
    seconds = [mvpe_run(indentation)[0].seconds for _ in range(2)]
    say(f"\n`mvpe run nanoindentation` takes {min(seconds):.0f} s.")


def many_runs() -> None:
    table(
        "64 runs of 40 cells",
        "their steps",
        "the study",
        "ratio",
        "two ranks",
        "speed-up",
        "medians differ by",
    )
    for steps in (40, 400):
        one, two = (job("uncertain_runs", ranks, runs=64, steps=steps)[1] for ranks in (1, 2))
        row(
            f"{steps} steps each",
            f"{one['steps']:.1f} s",
            f"{one['study']:.1f} s",
            f"{one['study'] / one['steps']:.2f}",
            f"{two['study']:.1f} s",
            f"{one['study'] / two['study']:.2f}",
            f"{abs(two['median'] / one['median'] - 1):.0e}",
        )


def reading() -> None:
    table("Tetrahedra", "Abaqus", "VTU", "Gmsh 2.2")
    for cells in (26, 56):
        row(f"{6 * cells**3:,}", *(f"{s:.1f} s" for s in job("reading", cells=cells)[1].values()))


def start_up() -> None:
    table("Run", "with empty caches", "again")
    for name in FIRST_RUNS:
        row(name, *(f"{seconds:.0f} s" for seconds in first_and_second_time(name, {})))
    table("Command", "time")
    for command in ("--help", "check paper"):
        row(f"`mvpe {command}`", f"{measure('-m', 'mvpe_fd', *command.split()).seconds:.2f} s")


PARTS = [
    speed, accuracy, cartilage_block, small_steps, assembly, scaling, ranks, large_meshes,
    gradients, estimate, stability, stages, species, laws, swelling, drains, tools, many_runs,
    start_up, memory, reading, iterations, hard_cases,
]  # fmt: skip


def main(arguments: list[str] | None = None) -> None:
    parts = {part.__name__: part for part in (*PARTS, last_release, built_from_source)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=[part.__name__ for part in PARTS]
    )
    for name in parser.parse_args(arguments).only:
        parts[name]()


if __name__ == "__main__":
    main()
