"""`mvpe optimise`"""

from argparse import Namespace
from typing import Any

from ..case.problem import varied
from ..errors import SimulationError
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import on_root
from ..results import folder
from ..results.digests import digest, groups_digest
from ..results.journal import Journal, plain_keys
from ..studies.fit_variables import FitVariables
from ..studies.goal import Goal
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
from .console import progress_bar, say


def main(options: Namespace) -> None:
    meshed = checked(read_problem(options))
    goal = Goal(meshed, options.minimise, options.maximise, options.subject_to, flags=True)
    unknowns = FitVariables(meshed.problem, options.keys, read_bounds(options.bounds))
    out = claim(options, meshed.problem)
    from ..studies.optimisation import Point, search

    with occupying(options):
        files, comm = _Files(options, meshed, goal), world()
        points = [Point(**entry) for entry in on_root(comm, lambda: files.open(unknowns))]
        with progress_bar(None) as bar:

            def report(point: Point) -> None:
                points.append(point)
                on_root(comm, lambda: files.journal.add(point._asdict()))
                if not point.failure:
                    on_root(comm, lambda: files.write_unfinished(point, len(points)))
                    bar.set_postfix(
                        objective=f"{point.results[goal.objective][0]:.6g}", refresh=False
                    )
                bar.update()

            result = search(meshed, goal, unknowns, options.max_runs, report, list(points))
        for name, value in (result.parameters | {goal.objective: result.objective}).items():
            say(f"{name:<48} {value:14.7g}")
        for text, value in result.constraints.items():
            say(f"{text:<48} {value:14.7g}")
        content = {name: value for name, value in vars(result).items() if name != "problem"}
        on_root(comm, lambda: files.write(content))
        draw(options, "optimise.png", lambda charts: charts.search_figure(goal, points), "searches")
    if not result.converged:
        raise SimulationError(
            f"The search has not converged. {result.warnings[0]} The best values are in {out}"
        )
    say(f"The search has converged after {result.runs} runs. The results are in {out}")


class _Files:
    """The `journal` of a search's points, and optimise.json."""

    def __init__(self, options: Namespace, meshed: MeshedProblem, goal: Goal) -> None:
        self._options, self._meshed, self._goal = options, meshed, goal

    def open(self, unknowns: FitVariables) -> list[dict[str, Any]]:
        """Open the journal, and return the points from which the search resumes."""
        options, goal = self._options, self._goal
        identity = plain_keys(self._meshed) | {
            "mesh": groups_digest(self._meshed.geometry),
            "--for": " ".join(unknowns.keys),
            "--bounds": digest(unknowns.lower, unknowns.upper),
            "the objective": f"{'least' if goal.sign > 0 else 'largest'} {goal.objective}",
            "--subject-to": "; ".join(own.text for own in goal.constraints),
        }
        self.journal = Journal(options.out, "optimise", identity, options.resume)
        return self.journal.entries

    def write_unfinished(self, point: Any, runs: int) -> None:
        goal = self._goal
        self.write(
            {
                "parameters": point.numbers,
                "objective": point.results[goal.objective][0],
                "constraints": goal.limited(point.results),
                "converged": False,
                "runs": runs,
                "warnings": ["The search is unfinished; these are the values that it tried last."],
            }
        )

    def write(self, content: dict[str, Any]) -> None:
        folder.write_json(self._options.out / "optimise.json", content)
        write_resolved(self._options, varied(self._meshed.problem, content["parameters"]))
