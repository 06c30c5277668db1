"""Soft tissue that is elastic, viscous, fluid-filled and growing, on Firedrake.

Describe it as a `Problem`, or read one with `load_case`. Solve it with `Simulation`, or with `run`
to write results. Study it with `sensitivity`, `sweep`, `fit`, `optimise`, `converge` and
`uncertainty`. `help(mvpe_fd.Problem)` has an example. The public names are those of `__all__`. They
load on first use, as Firedrake is slow to.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import compiling, errors

__version__ = "0.4.0"

if TYPE_CHECKING:
    from . import laws, theory
    from .case.case_file import load_case
    from .case.problem import Problem
    from .case.quantities import Key
    from .case.sections import (
        Boundary,
        Box,
        Experiment,
        Initial,
        Laws,
        Load,
        Material,
        Measure,
        MeshFile,
        Method,
        Output,
        Region,
        Stage,
        Time,
        Units,
    )
    from .errors import InputError, SimulationError
    from .fem.domain import make_mesh
    from .model.measures import total_variation
    from .physics.boundary_condition import BoundaryCondition
    from .physics.fibres import Fibres
    from .physics.fields import Fields
    from .physics.hyperelastic import Hyperelastic
    from .physics.mechanical_conditions import PrescribedDisplacement
    from .physics.rates import Rates
    from .physics.relaxation import Relaxation
    from .physics.solid_law import SolidLaw
    from .physics.species.table import Species
    from .physics.state_fields import StateField
    from .physics.swelling import Swelling
    from .physics.term import Term
    from .physics.tools.table import Tool
    from .results.plotting.draw import draw
    from .results.plotting.results import Results
    from .results.running import run
    from .simulation import Simulation, State
    from .studies.beta_choice import choose_beta
    from .studies.convergence import converge
    from .studies.fitting import Fit, fit
    from .studies.grid_sum import grid_total_variation
    from .studies.optimisation import Optimum, optimise
    from .studies.over_time import sensitivity_over_time
    from .studies.propagation import Uncertainty, uncertainty
    from .studies.sensitivities import Sensitivity, reduced_functional, sensitivity
    from .studies.sweeps import sweep

_HOMES = {
    "errors": "InputError SimulationError",
    "case.sections": "Boundary Box Initial Laws Load Material MeshFile Method Output Region Time"
    " Units Experiment Measure Stage",
    "case.problem": "Problem",
    "case.case_file": "load_case",
    "fem.domain": "make_mesh",
    "case.quantities": "Key",
    "physics.fields": "Fields",
    "physics.fibres": "Fibres",
    "physics.relaxation": "Relaxation",
    "physics.swelling": "Swelling",
    "physics.species.table": "Species",
    "physics.tools.table": "Tool",
    "physics.term": "Term",
    "physics.state_fields": "StateField",
    "physics.rates": "Rates",
    "physics.mechanical_conditions": "PrescribedDisplacement",
    "physics.hyperelastic": "Hyperelastic",
    "physics.solid_law": "SolidLaw",
    "physics.boundary_condition": "BoundaryCondition",
    "simulation": "Simulation State",
    "model.measures": "total_variation",
    "studies.grid_sum": "grid_total_variation",
    "studies.sensitivities": "Sensitivity reduced_functional sensitivity",
    "studies.over_time": "sensitivity_over_time",
    "studies.optimisation": "Optimum optimise",
    "studies.sweeps": "sweep",
    "studies.beta_choice": "choose_beta",
    "studies.fitting": "Fit fit",
    "studies.convergence": "converge",
    "studies.propagation": "Uncertainty uncertainty",
    "results.running": "run",
    "results.plotting.draw": "draw",
    "results.plotting.results": "Results",
}
__all__ = [
    "Boundary", "BoundaryCondition", "Box", "Experiment", "Fibres", "Fields", "Fit", "Hyperelastic",
    "Initial", "InputError", "Key", "Laws", "Load", "Material", "Measure", "MeshFile", "Method",
    "Optimum", "Output", "PrescribedDisplacement", "Problem", "Rates", "Region", "Relaxation",
    "Results", "Sensitivity", "Simulation", "SimulationError", "SolidLaw", "Species", "Stage",
    "State", "StateField", "Swelling", "Term", "Time", "Tool", "Uncertainty", "Units",
    "choose_beta", "converge", "draw", "fit", "grid_total_variation", "laws", "load_case",
    "make_mesh", "optimise", "reduced_functional", "run", "sensitivity", "sensitivity_over_time",
    "sweep", "theory", "total_variation", "uncertainty",
]  # fmt: skip


def _load(module: str) -> Any:
    try:
        with compiling.rare_collections():
            return importlib.import_module(f".{module}", __name__)
    except ModuleNotFoundError as error:
        if errors.lacks_firedrake(error):
            raise ModuleNotFoundError(errors.NO_FIREDRAKE, name="firedrake") from None
        raise


def __getattr__(name: str) -> Any:
    _load("physics.built_in")  # so that their names are taken before a user defines a class
    if name in ("laws", "theory"):
        return _load(name)
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(_load(home), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
