"""`mvpe fit`"""

import math
from argparse import Namespace
from typing import Any

import numpy as np

from ..checks.layout import Layout
from ..errors import InputError
from ..inputs.measurements import Measurements, merged, read_measurements
from ..inputs.unknowns import Unknowns
from ..parallel import on_root
from ..results import folder
from ..results.changes import digest, groups_digest
from ..results.journal import Journal, plain_keys
from ..results.labels import Labels
from .cases import checked, claim, draw, occupying, read_problem, world, write_resolved
from .console import progress_bar, say


def main(options: Namespace) -> None:
    layout = checked(read_problem(options))
    problem = layout.problem
    unknowns = Unknowns(problem, options.keys, _bounds(options.bounds))
    data = merged([read_measurements(p, layout.columns, problem.time.end) for p in options.data])
    out = claim(options)
    from ..model.model import Model
    from ..studies.fitting import calibrate
    from ..studies.search import Trial

    with occupying(options):
        notebook, comm = _Notebook(options, layout, unknowns, data), world()
        earlier = [Trial(**entry) for entry in on_root(comm, notebook.open)]
        with progress_bar(None, "run") as bar:

            def report(trial: Trial) -> None:
                on_root(comm, lambda: notebook.keep(trial._asdict()))
                bar.set_postfix(misfit=f"{trial.misfit:.4g}", refresh=False)
                bar.update()

            model = Model(layout)
            result = calibrate(model, data, unknowns, options.max_runs, report, earlier)
        say(f"{'key':<36} {'value':>14} {'standard error':>16}   correlations")
        for key, value in result.parameters.items():
            correlations = " ".join(f"{c:7.3f}" for c in result.correlations[key].values())
            say(f"{key:<36} {value:14.7g} {result.standard_errors[key]:16.3g}  {correlations}")
        content = {name: value for name, value in vars(result).items() if name != "problem"}
        on_root(comm, lambda: notebook.write(content))
        say(f"misfit = {result.misfit:.6g} after {result.runs} runs. The results are in {out}")
        if options.plots:
            labels = Labels.of(layout)
            history = _history(model, until=data.t.max())
            draw(options, "fit.png", lambda charts: charts.fit_figure(history, data, labels))


def _bounds(triples: list[list[str]]) -> dict[str, tuple[float, float]]:
    """A key that is named twice keeps within both."""
    bounds: dict[str, tuple[float, float]] = {}
    for key, low, high in triples:
        before = bounds.get(key, (-math.inf, math.inf))
        try:
            bounds[key] = max(float(low), before[0]), min(float(high), before[1])
        except ValueError as error:
            raise InputError(f"--bounds: {error}.") from None
    return bounds


def _history(model: Any, until: float) -> dict[str, list[float]]:
    from ..evolution import Evolution

    rows = []
    for snapshot in Evolution(model):
        rows.append(snapshot.measures)
        if snapshot.frame.t >= until:
            break
    return {name: [row[name] for row in rows] for name in rows[0]}


class _Notebook:
    """The journal of a fit's trials, and fit.json with the best of them so far."""

    def __init__(
        self, options: Namespace, layout: Layout, unknowns: Unknowns, data: Measurements
    ) -> None:
        self._options, self._layout, self._unknowns, self._data = options, layout, unknowns, data

    def open(self) -> list[dict[str, Any]]:
        options, unknowns, data = self._options, self._unknowns, self._data
        arrays = [np.array(list(data.values)), data.t, *data.values.values()]
        identity = plain_keys(self._layout.problem) | {
            "mesh": groups_digest(self._layout.geometry),
            "--data": digest(*arrays, *data.deviations.values()),
            "--for": " ".join(unknowns.keys),
            "--bounds": digest(unknowns.start, unknowns.lower, unknowns.upper),
        }
        self._journal = Journal(options.out, "fit", identity, options.resume)
        self._trials = list(self._journal.entries)
        return self._trials

    def keep(self, trial: dict[str, Any]) -> None:
        self._journal.add(trial)
        self._trials.append(trial)
        best, names = (
            min(self._trials, key=lambda entry: (-entry["stage"], entry["misfit"])),
            self._unknowns.keys,
        )
        self.write(
            {
                "parameters": self._unknowns.values(np.array(best["x"])),
                "standard_errors": dict.fromkeys(names),
                "correlations": {name: dict.fromkeys(names) for name in names},
                "misfit": best["misfit"],
                "converged": False,
                "runs": len(self._trials),
                "warnings": ["The fit is unfinished; these are the best values so far."],
            }
        )

    def write(self, content: dict[str, Any]) -> None:
        folder.write_json(self._options.out / "fit.json", content)
        write_resolved(self._options, self._layout.problem.replace(content["parameters"]))
