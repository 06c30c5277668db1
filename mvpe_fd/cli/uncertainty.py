"""`mvpe uncertainty`"""

from argparse import Namespace
from typing import Any

from ..errors import InputError, SimulationError
from ..parallel import on_root
from ..results import folder
from ..results.csv_tables import csv_text
from ..results.digests import groups_digest
from ..results.journal import Journal, plain_keys
from ..results.plotting.labels import Labels
from ..studies.distributions import read_fit
from ..studies.draws import Draws
from .common import checked, claim, draw, occupying, read_problem, world, write_resolved
from .console import progress_bar, say


def main(options: Namespace) -> None:
    problem, fit = read_problem(options), options.from_fit and read_fit(options.from_fit)
    draws = Draws(problem, options.of, options.runs, options.seed, fit, checked)
    for key, own in draws.keys.distributions.items():
        say(f"{key}: {own.kind} [{own.first:.6g}, {own.second:.6g}]")
    out = claim(options, problem)
    from ..studies.propagation import Run, make_runs, summary, table

    with occupying(options):
        files, comm = _StudyFiles(options, draws), world()
        found = {number: Run(*run) for number, run in on_root(comm, files.open).items()}
        wanted = [number for number in range(options.runs) if number not in found]
        with progress_bar(options.runs, initial=len(found)) as bar:
            for part in make_runs(draws, wanted, comm):
                found |= part
                on_root(comm, lambda part=part: files.add(part))  # type: ignore[misc]
                bar.update(len(part))
        on_root(comm, lambda: files.write_runs(table(draws, found), problem))
        study, labels = summary(draws, found, comm), Labels.of(draws.central)
        on_root(comm, lambda: folder.write_json(out / "uncertainty.json", study.results))
        for name, statistics in study.results.items():
            say(_report(name, statistics))
        if fit:
            say("Sobol indices are left out, as the fitted keys are correlated.")

        def figure(module: Any) -> Any:
            return module.uncertainty_figure(study.results, study.bands, labels)

        draw(options, "uncertainty.png", figure, "error_bars")
    if failed := sum(bool(run.failure) for run in found.values()):
        raise SimulationError(
            f"{failed} of {len(found)} runs failed, so the statistics in {out} may be biased. "
            "runs.csv tells why. Mend that, or narrow the distributions."
        )
    say(f"The results are in {out}")


def _report(name: str, found: dict[str, Any]) -> str:
    percentiles = ", ".join(f"{p}%: {value:.6g}" for p, value in found["percentiles"].items())
    lines = [
        f"{name}: mean {found['mean']:.6g}, sd {found['sd']:.3g}; {percentiles}",
        f"  the surrogate's error is {found['surrogate_error']:.1%} of the sd",
    ]
    if totals := found.get("total"):
        lines.append(f"  {'Sobol index':<36} {'first order':>12} {'total':>8}")
        for key in sorted(totals, key=totals.get, reverse=True):
            lines.append(f"  {key:<36} {found['first_order'][key]:12.3f} {totals[key]:8.3f}")
    return "\n".join(lines)


class _StudyFiles:
    """The study's journal and runs.csv."""

    def __init__(self, options: Namespace, draws: Draws) -> None:
        self._options, self._draws = options, draws

    def open(self) -> dict[int, Any]:
        """Open the journal, and return the runs to resume from, without those that failed."""
        options, draws = self._options, self._draws
        identity = {f"uncertain.{key}": repr(own) for key, own in draws.keys.distributions.items()}
        identity |= plain_keys(draws.central) | {"mesh": groups_digest(draws.central.geometry)}
        identity |= {"--of": " ".join(draws.names), "--seed": str(draws.seed)}
        self._journal = Journal(options.out, "uncertainty", identity, options.resume)
        entries = self._journal.entries
        if (count := 1 + max((entry["number"] for entry in entries), default=0)) > options.runs:
            raise InputError(
                f"--runs: {options.out} already holds {count} runs. Give at least that."
            )
        if any(entry["setting"] != draws.settings[entry["number"]] for entry in entries):
            raise InputError(f"--resume: the runs in {options.out} were drawn at other values.")
        return {entry["number"]: entry["run"] for entry in entries if not entry["run"][-1]}

    def add(self, part: dict[int, Any]) -> None:
        for number, run in part.items():
            self._journal.add(
                {"number": number, "setting": self._draws.settings[number], "run": run}
            )

    def write_runs(self, columns: dict[str, Any], problem: Any) -> None:
        cells = [
            column if isinstance(column, list) else column.tolist() for column in columns.values()
        ]
        text = csv_text([columns, *zip(*cells, strict=True)])
        folder.write_text(self._options.out / "runs.csv", text)
        write_resolved(self._options, problem)
