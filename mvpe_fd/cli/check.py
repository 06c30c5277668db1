"""`mvpe check`: validate a case and describe it, without solving it."""

from argparse import Namespace
from typing import Any

import numpy as np

from .. import theory
from ..case.case_file import locate
from ..case.no_fluid import has_fluid
from ..case.output_times import TimeGrid, first_step
from ..case.problem import Problem, varied
from ..case.sections import Material, Time, order_of
from ..case.stage_checks import removed_by
from ..case.stage_info import TRANSIENT
from ..errors import InputError, point_text, shortened
from ..mesh.checks import resources
from ..mesh.checks.cautions import cautions, locking
from ..mesh.checks.coefficient_checks import CoefficientChecks
from ..mesh.checks.oscillations import needed_beta, shortfall
from ..mesh.geometry import Geometry
from ..mesh.meshed_problem import MeshedProblem
from ..physics.solid_law import SolidLaw, elastic_moduli
from ..physics.tools.table import is_at_rest
from ..results import folder
from ..studies.distributions import UncertainKeys
from ..studies.specimens import specimens
from .common import checked, folder_of, geometry_of, read_problem
from .console import is_first_rank, say

_TIMES_CHECKED = 200


def main(options: Namespace) -> None:
    problem = read_problem(options)
    geometry = geometry_of(problem)
    try:
        meshed = checked(problem, geometry)
        say(_report(meshed))
    except InputError:  # the mesh's groups are what one needs to mend the case
        say(_aligned(_mesh(geometry)))
        if options.plot:
            bare = MeshedProblem(Problem(mesh=problem.mesh, time=Time(end=1)), geometry)
            _draw(options, bare, with_material=False)
        raise
    if options.plot:
        _draw(options, meshed)


def _draw(options: Namespace, meshed: MeshedProblem, with_material: bool = True) -> None:
    from ..results.plotting.material_figure import material_figure
    from ..results.plotting.mesh_figure import mesh_figure

    if is_first_rank():
        out = folder_of(options)
        figures = {out / "mesh.png": mesh_figure(meshed)}
        if with_material and (figure := material_figure(meshed.stages[0])):
            figures[out / "material.png"] = figure
        folder.write_figures(figures, locate(options.case), options.overwrite)
        say("\n".join(f"Drew {path}" for path in figures))


def _mesh(geometry: Geometry) -> list[tuple[str, str]]:
    box = f"{point_text(geometry.points.min(axis=0))} to {point_text(geometry.points.max(axis=0))}"
    kind = "axisymmetric" if geometry.is_axisymmetric else f"{geometry.dimension}D"
    volume, area = {1: ("length", ""), 2: ("area", "length"), 3: ("volume", "area")}[
        geometry.dimension
    ]
    regions = [
        f"{g}: {_counted(len(g.members), 'cell')}, {volume} {geometry.volumes[g.members].sum():.4g}"
        for g in geometry.cell_groups
    ]
    sides = [
        f"{g}: {_counted(len(g.members), 'facet')}"
        + (f" and {g.inside} inside" if g.inside else "")
        + (f", {area} {geometry.facet_areas[g.members].sum():.4g}" if area else "")
        for g in geometry.facet_groups
    ]
    summary = (
        f"{kind}, {_counted(len(geometry.cells), 'cell')}, {len(geometry.points)} vertices, "
        f"from {box}, longest edge {geometry.diameter:.4g}, {volume} {geometry.volumes.sum():.6g}"
    )
    rows = [("Mesh", summary)]
    if geometry.notes:
        rows.append(("Mesh file", "\n".join(geometry.notes)))
    return [*rows, ("Cell groups", "\n".join(regions)), ("Facet groups", "\n".join(sides))]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _aligned(rows: list[tuple[str, str]]) -> str:
    return "\n".join(
        f"{name + ':':<14}" + (text or "none").replace("\n", "\n" + 14 * " ") for name, text in rows
    )


def _checked_over_time(meshed: MeshedProblem) -> tuple[CoefficientChecks, list[SolidLaw]]:
    """Check one stage's values at many times. Return its samples, and its materials at those."""
    samples, grid = CoefficientChecks(meshed), TimeGrid.of(meshed.problem.time)
    times = [grid.at(int(n)) for n in np.unique(np.linspace(1, grid.steps, _TIMES_CHECKED).round())]
    with meshed.problem.stage.naming_it_in_errors():
        for t in times:
            samples.check_changes(t)
    return samples, [
        samples.material(t) for t in (times if samples.material_changes else times[:1])
    ]


def _report(meshed: MeshedProblem) -> str:
    geometry, terms = meshed.geometry, meshed.problem.terms
    stages = [_checked_over_time(own) for own in meshed.stages]
    transients = [own for own in stages if own[0].meshed.problem.stage.kind == TRANSIENT]
    samples, (first, *_) = (transients or stages)[0]
    moments = [material for _, own in stages for material in own]
    saving = resources.saving_of_degree_1(meshed)

    lines = {
        "Regions": "; ".join(
            f"{name}: {_counted(mask.sum(), 'cell')}, "
            f"of size {geometry.true_volumes[mask].sum():.4g} in all"
            for name, mask in meshed.regions.items()
        ),
        "Boundaries": "; ".join(
            f"{name}: {_counted(mask.sum(), 'facet')}" for name, mask in meshed.boundaries.items()
        ),
        **({"Tools": _tools(meshed)} if meshed.tools else {}),
        "Defaults": _defaults(meshed),
        **{name.capitalize(): ", ".join(own) for name, own in terms.items() if name != "tools"},
        **(
            {"Stages": _stages(meshed)}
            if meshed.problem.stages
            else {"Time": _time(meshed.problem)}
        ),
        **({"Tables": _tables(meshed)} if meshed.curves else {}),
        **({"Data": _data(meshed)} if meshed.problem.data else {}),
        "Resources": f"{resources.describe(meshed)}\n{saving}".strip(),
        **({"Pressure": text} if (text := _oscillations(samples, first)) else {}),
        "Accuracy": "not checked. `mvpe converge` estimates the errors of the mesh and the steps.",
    }
    instability = _instability(geometry, min(moments, key=lambda m: m.alpha.min()))
    doubts = [*dict.fromkeys(text for own in meshed.stages for text in cautions(own))]
    doubts += [locking(meshed, first), instability]
    doubts.append(_fault_in_uncertain(meshed.problem))
    warnings = [("Warning", doubt) for doubt in doubts if doubt]
    rows = [*_mesh(geometry), *lines.items(), *warnings]
    return "No errors were found in the input.\n" + _aligned(rows)


def _defaults(meshed: MeshedProblem) -> str:
    """List the values that the case takes without being told."""
    problem = meshed.problem
    keys = [key for key in problem.inherited if not key.startswith("load.")]
    lines = [", ".join(f"{key.removeprefix('material.')} = {problem[key]}" for key in keys)]
    if meshed.cells_with_unstated_law().any():
        lines.append("the linear law; a run stops if the strain outgrows it")
    return "\n".join(filter(None, lines))


def _tools(meshed: MeshedProblem) -> str:
    geometry, lines = meshed.geometry, []
    for name, tool in meshed.tools.items():
        stated, gaps = (
            tool.stated,
            tool.gaps(geometry.points[geometry.facets[tool.facets].ravel()])[0],
        )
        drive = "under a force" if stated.force is not None else "with a prescribed motion"
        start = "touches at the start" if gaps.min() <= 0 else f"starts {gaps.min():.4g} away"
        lines.append(
            f"{name}: a {'porous' if stated.porous else 'sealed'} {stated.shape} "
            f"{'at rest' if is_at_rest(stated) else drive}, {stated.contact or 'sliding'}; {start}"
        )
    return "\n".join(lines)


def _tables(meshed: MeshedProblem) -> str:
    return "\n".join(
        f"{name}: {len(table.x)} rows, argument from {table.x[0]:.4g} to {table.x[-1]:.4g}, "
        f"value from {table.y.min():.4g} to {table.y.max():.4g}"
        for name, table in meshed.stated_curves.items()
    )


def _data(meshed: MeshedProblem) -> str:
    """Describe the measurements as a fit would read them. Their ranges show a wrong factor."""
    lines = []
    for name, _, data, _, against in specimens(meshed.problem, [], [], checked):
        columns = {against: data.t, **data.values}.items()
        ranges = [f"{n} from {np.nanmin(v):.4g} to {np.nanmax(v):.4g}" for n, v in columns]
        lines += [f"{name}: {len(data.t)} rows, {', '.join(ranges)}", *data.notes]
    return "\n".join(lines)


def _stages(meshed: MeshedProblem) -> str:
    """Describe each stage, with what it sets and what it takes out or drops."""
    lines, before = [], {key for key, *_ in meshed.problem.quantities()}
    for (name, stage), own in zip(meshed.problem.stages.items(), meshed.stages, strict=True):
        info, keys = own.problem.stage, {key for key, *_ in own.problem.quantities()}
        when = (
            f"{_time(own.problem)}, from t = {info.start:g}"
            if info.takes_time
            else f"at t = {info.start:g}"
        )
        if frequencies := stage.frequencies:
            when += f", of {stage.drive} at {len(frequencies)} frequencies"
            when += f" from {min(frequencies):g} to {max(frequencies):g}"
        lines.append(f"{info.index + 1}. {name}: {stage.kind}, {when}")
        # A key that has a default stays among the quantities.
        gone = {key for key in before - keys if not key.endswith(".rho")}
        gone |= before.intersection(removed_by(name, stage.remove))
        lines += [f"   without {key}" for key in sorted(gone)]
        lines += [f"   {key} = {shortened(value, 60)}" for key, value in (stage.set or {}).items()]
        before = keys
    return "\n".join(lines)


def _time(problem: Problem) -> str:
    time, unit = problem.time, f" {problem.units.time or ''}".rstrip()
    if time.tolerance:
        steps = f"steps that adapt to a tolerance of {time.tolerance:g}"
    else:
        steps = f"{TimeGrid.of(time).steps} step(s) of {time.step:g}{unit}"
    return (
        f"{steps} to t = {problem.stage.time_of_run(time.end):g}{unit}, at order {order_of(time)}"
    )


def _in_cell(solid: SolidLaw, cell: int) -> Material:
    """Return the paper's material that has one cell's values at small strain, for the theory."""
    values = {name: getattr(solid, name) for name in ("rho", "mu1", "mu2", "kappa", "alpha")}
    values |= elastic_moduli(solid)._asdict()
    numbers: dict[str, Any] = {name: float(value[cell]) for name, value in values.items()}
    return Material(**numbers)


def _fault_in_uncertain(problem: Problem) -> str:
    """Only `mvpe uncertainty` reads that table, so a fault in it is no error here."""
    try:
        distributions = UncertainKeys(problem).distributions if problem.uncertain else {}
        for key, own in distributions.items():
            varied(problem, {key: own.median})
    except InputError as error:
        return f"`mvpe uncertainty` would refuse [uncertain]: {error}"
    return ""


def _instability(geometry: Geometry, material: SolidLaw) -> str:
    cell = int(material.alpha.argmin())
    if material.alpha[cell] >= 0:
        return ""
    return (
        f"UNSTABLE: alpha = {material.alpha[cell]:g} at {point_text(geometry.centres[cell])}, so "
        "strain that is held in place grows. Make alpha zero or positive."
    )


def _oscillations(samples: CoefficientChecks, material: SolidLaw) -> str:
    """Say if the pressure may oscillate, and what would prevent it."""
    geometry, problem = samples.meshed.geometry, samples.meshed.problem
    dt, beta = first_step(problem.time), problem.method.beta
    if not has_fluid(problem):
        return "zero, as kappa = inf"
    lines = [shortfall(samples.beta(dt), geometry, material, dt, problem.time.end)]
    if beta != "auto":  # then the user is choosing it, and needs the bounds
        needed = needed_beta(geometry, material, dt)
        worst = _in_cell(material, int(needed.argmax()))
        size = theory.critical_mesh_size(worst, dt)
        lines.append(
            f"the first step needs beta >= {needed.max():.4g}, or cells no larger than {size:.4g}"
        )
        if np.isfinite(beta_star := theory.beta_star(geometry.diameter, worst)):  # with viscosity
            lines.append(f"the paper's bound is beta* = {beta_star:.4g}")
    if problem.method.strain == "P1":
        lines.append('some overshoot can remain with P1 strain; method.strain = "DG0" has less')
    return "\n".join(filter(None, lines))
