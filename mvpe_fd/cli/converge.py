"""`mvpe converge`"""

import math
from argparse import Namespace
from typing import Any

from ..case.summaries import require_results
from ..errors import SimulationError
from ..parallel import on_root
from ..results import folder
from ..results.plotting.labels import Labels
from ..studies.refinements import forecast
from .common import checked, claim, draw, occupying, read_problem, world, write_resolved
from .console import launched_ranks, progress_bar, say

_KINDS = ("mesh", "time")


def main(options: Namespace) -> None:
    problem = read_problem(options)
    meshed = checked(problem)
    require_results(options.of, meshed, "--of")
    say(forecast(meshed, launched_ranks()))
    out = claim(options, problem)
    from ..studies.convergence import converge

    with occupying(options):
        with progress_bar(5) as bar:
            results = converge(problem, options.of, progress=bar.update)

        def write() -> None:
            folder.clear(out, "converge")
            write_resolved(options, problem)
            folder.write_json(out / "converge.json", results)

        on_root(world(), write)
        for name, found in results.items():
            say(_report(name, found))
        labels = Labels.of(meshed)
        draw(options, "converge.png", lambda m: m.convergence_figure(results, labels), "error_bars")
    if "failed" in [found[kind]["verdict"] for found in results.values() for kind in _KINDS]:
        raise SimulationError(f"A finer run has failed. The other results are in {out}")
    say(f"The results are in {out}")


def _report(name: str, found: dict[str, Any]) -> str:
    value, error = found["value"], found["error"]
    head = f"{name} = {value:.7g}, with an unknown error"
    if math.isfinite(error):
        share = f" ({error / abs(value):.2%})" if abs(value) > error > 0 else ""
        head = (
            f"{name} = {value:.7g} ± {error:.2g}{share}; extrapolated {found['extrapolated']:.7g}"
        )
    lines = [head]
    for kind in _KINDS:
        own = found[kind]
        verdict = {"round-off": "they differ by round-off only"}.get(own["verdict"], own["verdict"])
        verdict += f" at order {own['order']:.2f}" if math.isfinite(own["order"]) else ""
        verdict += f", error {own['error']:.2g}" if own["error"] > 0 else ""
        lines.append(f"  {kind}: {', '.join(f'{v:.7g}' for v in own['values'])}: {verdict}")
    if error > 0:
        of_mesh, of_steps = (found[kind]["error"] for kind in _KINDS)
        is_mesh = of_mesh > of_steps or math.isnan(of_steps)
        lines.append(f"  For a smaller error, first refine the {'mesh' if is_mesh else 'steps'}.")
    return "\n".join(lines)
