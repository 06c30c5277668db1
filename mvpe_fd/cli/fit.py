"""`mvpe fit`"""

import math
from argparse import Namespace
from typing import Any

import numpy as np

from ..case.problem import Problem, varied
from ..errors import SimulationError
from ..parallel import on_root
from ..results import folder
from ..results.digests import digest, groups_digest
from ..results.journal import Journal, plain_keys
from ..results.plotting.labels import Labels
from ..studies.fit_variables import FitVariables
from ..studies.specimens import Specimen, specimens
from .common import (
    checked,
    claim,
    draw,
    occupying,
    read_bounds,
    read_problem,
    world,
    write_resolved,
)
from .console import progress_bar, say, say_if_stopped


def main(options: Namespace) -> None:
    problem = read_problem(options)
    unknowns = FitVariables(problem, options.keys, read_bounds(options.bounds))
    found = specimens(problem, options.data, unknowns.keys, checked)
    out = claim(options, problem)
    from ..studies.fitting import calibrate
    from ..studies.least_squares import Trial

    with occupying(options):
        files, comm = _FitFiles(options, problem, unknowns), world()
        earlier = [Trial(**entry) for entry in on_root(comm, lambda: files.open(found))]
        with progress_bar(None) as bar:

            def report(trial: Trial) -> None:
                on_root(comm, lambda: files.add(trial._asdict()))
                bar.set_postfix(misfit=f"{trial.misfit:.4g}", refresh=False)
                bar.update()

            result, comparisons = calibrate(
                problem, found, unknowns, options.max_runs, report, earlier
            )
        say_if_stopped("")
        say(f"{'key':<36} {'value':>14} {'standard error':>16} {'time error':>12}   correlations")
        for key, value in result.parameters.items():
            correlations = " ".join(f"{c:7.3f}" for c in result.correlations[key].values())
            errors = f"{result.standard_errors[key]:16.3g} {result.time_errors[key]:12.2g}"
            say(f"{key:<36} {value:14.7g} {errors}  {correlations}")
        for name, share in result.relative_misfits.items():
            if math.isfinite(share):  # data that are all zero have no peak
                say(f"{name}: the root mean square misfit is {share:.2%} of the peak")
        content = {name: value for name, value in vars(result).items() if name != "problem"}
        on_root(comm, lambda: files.write(content))
        if options.plots:
            curves, labels = comparisons(), Labels.of(found[0].meshed)
            draw(options, "fit.png", lambda charts: charts.fit_figure(curves, labels))
    outcome = f"misfit = {result.misfit:.6g} after {result.runs} runs"
    if not result.converged:
        raise SimulationError(f"The fit has not converged: {outcome}. The best values are in {out}")
    say(f"The fit has converged: {outcome}. The results are in {out}")


class _FitFiles:
    """The journal of a fit's trials, and fit.json with the best of them so far."""

    def __init__(self, options: Namespace, problem: Problem, unknowns: FitVariables) -> None:
        self._options, self._problem, self._unknowns = options, problem, unknowns

    def open(self, found: list[Specimen]) -> list[dict[str, Any]]:
        """Open the journal, and return the trials from which the fit resumes."""
        options, unknowns = self._options, self._unknowns
        bounds = digest(unknowns.lower, unknowns.upper)
        identity = {"--for": " ".join(unknowns.keys), "--bounds": bounds}
        for name, meshed, data, *_ in found:
            arrays = [np.array(list(data.values)), data.t, *data.values.values()]
            own = plain_keys(meshed) | {"mesh": groups_digest(meshed.geometry)}
            own["the file" if name else "--data"] = digest(*arrays, *data.deviations.values())
            identity |= {f"{key} of data.{name}" if name else key: v for key, v in own.items()}
        self._journal = Journal(options.out, "fit", identity, options.resume)
        self._trials = list(self._journal.entries)
        return self._trials

    def add(self, trial: dict[str, Any]) -> None:
        self._journal.add(trial)
        self._trials.append(trial)
        best = min(self._trials, key=lambda entry: (-entry["stage"], entry["misfit"]))
        names = self._unknowns.keys
        content = {
            "parameters": self._unknowns.values(np.array(best["x"])),
            "standard_errors": dict.fromkeys(names),
            "correlations": {name: dict.fromkeys(names) for name in names},
            "misfit": best["misfit"],
            "converged": False,
            "runs": len(self._trials),
            "warnings": ["The fit is unfinished; these are the best values so far."],
            "relative_misfits": best["shares"],
            "time_errors": dict.fromkeys(names),
        }
        self.write(content)
        values = [f"{key:<36} {value:14.7g}" for key, value in content["parameters"].items()]
        say_if_stopped("\n".join(["The best values so far, which fit.json holds:", *values]))

    def write(self, content: dict[str, Any]) -> None:
        folder.write_json(self._options.out / "fit.json", content)
        write_resolved(self._options, varied(self._problem, content["parameters"]))
