"""Small random problems over every feature. `properties` has what must hold for each.

A `Layout` decides the forms, and so what is compiled. A `Draft` adds the numbers, without units.
Both are drawn with a function that chooses one of some options, of which the first is the plainest.
A new feature gets an entry in `FEATURES`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import mvpe_fd as mv
from mvpe_fd.case.problem import from_tables

Choose = Callable[[Sequence[Any]], Any]
STOPS = [0.13, 0.37, 0.52, 0.81]  # at which runs with adaptive steps are compared
HELD = ("displacement", "velocity", "platen")  # the drives that prescribe the motion
# The course of the load, from t = 0 to 1. None exceeds 1.
COURSES = {
    "held": "1",
    "ramp": "min(s / 0.3, 1)",
    "cycles": "sin(6*pi*s)",
    "on and off": "(s > 0.22) * (s < 0.6)",
    "pulse": "exp(-((s - 0.45)/0.03)^2)",
    "square wave": "mod(floor(4*s + 0.3), 2)",
    "short table": "short(s)",
    "long table": "long(s)",
}
_CORNERS = [[0, 0], [0.1, 0.2], [0.45, 1], [0.7, 1], [0.75, -0.3], [1, 0]]
_DENSE = [[s, float(np.interp(s, *np.transpose(_CORNERS)))] for s in np.linspace(0, 1, 201)]
# Each number's options. Forces are in units of Young's modulus, and rates per the run's length.
NUMBERS: dict[str, Sequence[Any]] = {
    "course": list(COURSES),
    "size": [1e-3, 1e-8, 0.05, 0.2],
    "cells": [1, 2, 3],
    "poisson": [0.3, 0, 0.45],
    "kappa": [1, 0.03, 1e-4, 1e3, 1e8],
    "rho": [0, 0, 1e-3, 0.1],
    "viscosity": [0, 1e-3, 0.1, 3],
    "alpha": [0, 0.3, 10],
    "source": [0, 0, 0.5, -0.3],
    "is_sealed": [False, False, True],
    "steps": [10, 4, 25],
    "tolerance": [1e-2, 3e-3],
    "contrast": [3, 1e-2, 100],  # of a region, fibres or a branch, over the solid
    "delay": [0.1, 1e-3, 10],
    "growth": [0.1, 0, 1, -1],
    "diffusion": [1, 0, 1e-2, 1e3],
    "reaction": [1, 0, 10, 100],
}


class Layout(NamedTuple):
    shape: str = "bar"  # or "plane", "ring" or "block"
    law: str = "linear"
    drive: str = "traction"  # or "displacement", "velocity", "platen" or "weight on a platen"
    steps: str = "adaptive"  # or "order 1" or "order 2"
    degree: int = 1
    features: tuple[str, ...] = ()

    @classmethod
    def drawn(cls, choose: Choose, shapes: Sequence[str]) -> "Layout":
        shape = choose(shapes)
        return cls(
            shape,
            choose(["linear", "neo-hookean"]),
            choose(["traction", "displacement", "velocity", "platen", "weight on a platen"]),
            choose(["adaptive", "adaptive", "order 1", "order 2"]),
            1 if shape == "bar" else choose([1, 2]),
            tuple(dict.fromkeys(choose(list(FEATURES)) for _ in range(choose([0, 1, 2, 3, 3])))),
        )

    @property
    def dimension(self) -> int:
        return {"bar": 1, "block": 3}.get(self.shape, 2)


class Units(NamedTuple):
    length: float = 1.0
    stress: float = 1.0
    time: float = 1.0


class Draft(NamedTuple):
    """A unit body that stands on its base, and is pressed along its last axis."""

    layout: Layout
    numbers: dict[str, Any]

    @classmethod
    def drawn(cls, layout: Layout, choose: Choose) -> "Draft":
        numbers = {name: choose(options) for name, options in NUMBERS.items()}
        if layout.shape == "bar" and layout.drive in HELD:  # sealed, it could not give way
            numbers["is_sealed"] = False
        return cls(layout, numbers)

    @property
    def axis(self) -> str:
        return "xyz"[self.layout.dimension - 1]

    @property
    def strain(self) -> float:
        """About the largest strain that the loads cause."""
        growth = self.numbers["growth"] * ("growth" in self.layout.features)
        growth = abs(growth) + 0.2 * abs(self.numbers["growth"]) * ("skin" in self.layout.features)
        return self.numbers["size"] + growth

    def problem(self, units: Units = Units()) -> mv.Problem:  # noqa: B008
        layout, n, (L, S, T), d = self.layout, self.numbers, units, self.layout.dimension
        cells = [2 ** (n["cells"] + 1), n["cells"] + 1, 2][d - 1]
        base, end = [("left", "right"), ("bottom", "top"), ("back", "front")][d - 1]
        problem = from_tables({
            "mesh": {"cells": [cells] * d, "size": [L] * d, "axisymmetric": layout.shape == "ring"},
            "parameters": {
                "s": f"pace * t / {T}", "course": COURSES[n["course"]], "size": n["size"],
                "pace": 1,
            },
            "tables": {"short": _CORNERS, "long": _DENSE},
            "material": {
                "law": layout.law, "young": S, "poisson": n["poisson"],
                "kappa": n["kappa"] * L**2 / (S * T), "rho": n["rho"] * S * T**2 / L**2,
                "mu1": n["viscosity"] * S * T, "mu2": 0, "alpha": n["alpha"] / T,
            },
            "load": {"fluid_source": n["source"] * n["size"] / T},
            "boundary": {base: {"displacement": [0] * d}},
            "probes": {"tip": [L] * d, "root": [0] * d},
            "method": {"degree": layout.degree},
            "time": self._time(T),
        })  # fmt: skip
        changes = self._drive(end, units)
        if not n["is_sealed"]:
            changes[f"boundary.{end if d == 1 else 'right'}.pressure"] = 0
        for feature in layout.features:
            changes |= FEATURES[feature](self, end, units)
        return problem.replace(changes)

    def _time(self, T: float) -> dict[str, Any]:
        if self.layout.steps == "adaptive":
            stops = [T * stop for stop in STOPS]
            return {"end": T, "tolerance": self.numbers["tolerance"], "stops": stops}
        return {"end": T, "step": T / self.numbers["steps"], "order": int(self.layout.steps[-1])}

    def _drive(self, end: str, units: Units) -> dict[str, Any]:
        (L, S, T), d, drive = units, self.layout.dimension, self.layout.drive
        if "platen" not in drive:
            key = "normal_traction" if drive == "traction" else f"{drive}_{self.axis}"
            unit = {"traction": S, "displacement": L, "velocity": L / T}[drive]
            return {f"boundary.{end}.{key}": f"-size * ({unit} * course)"}
        platen = {"shape": "plane", "tip": [0] * (d - 1) + [L], "direction": [0] * (d - 1) + [-1]}
        platen |= {"touches": end, "porous": d == 1 and not self.numbers["is_sealed"]}
        if drive == "platen":
            return {"tools.platen": platen | {"displacement": f"size * ({L} * course)"}}
        area = math.pi * L**2 if self.layout.shape == "ring" else L ** (d - 1)
        return {"tools.platen": platen | {"force": f"size * ({S * area} * abs(course))"}}


def _region(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    where, contrast = f"{draft.axis} > {units.length / 2}", draft.numbers["contrast"]
    return {"regions.cap": {"where": where, "young": contrast * units.stress}}


def _layer(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    where = f"{draft.axis} < {0.4 * units.length}"
    return {"mesh.conform": True, "regions.layer": {"where": where, "young": 2 * units.stress}}


def _compliance(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    """A platen on a spring, which is by its `delay` softer than the body."""
    (L, S, _), d = units, draft.layout.dimension + (draft.layout.shape == "ring")
    spring = {"tools.platen.compliance": draft.numbers["delay"] / (S * L ** (d - 2))}
    return spring if "platen" in draft.layout.drive else {}


def _fibres(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    modulus = draft.numbers["contrast"] * units.stress
    return {"fibres.collagen": {"direction": [1, 0, 0], "modulus": modulus}}


def _dispersed_fibres(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    return {"fibres.net": _fibres(draft, end, units)["fibres.collagen"] | {"dispersion": 0.2}}


def _swelling(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    """Charges whose pressure is about that of the loads, in a bath that follows their course."""
    own = {"law": "donnan", "charge": 1, "bath": "1 + abs(course)", "RT": f"size * {units.stress}"}
    return {"swelling.charges": own, "material.solid_fraction": 0.1}


def _relaxation(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    mu, time = draft.numbers["contrast"] * units.stress, draft.numbers["delay"] * units.time
    return {"relaxation.fast": {"mu": mu, "time": time}}


def _growth(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    return {"load.growth": draft.numbers["growth"] / units.time}


def _skin(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    """A stiff layer that grows along the loaded side. It bends the body, and may buckle."""
    growth = np.zeros((draft.layout.dimension + (draft.layout.shape == "ring"),) * 2)
    growth[0, 0] = 0.2 * abs(draft.numbers["growth"]) / units.time
    skin = {"where": f"{draft.axis} > {0.85 * units.length}", "young": 100 * units.stress}
    return {"mesh.conform": True, "regions.skin": skin | {"growth": growth.tolist()}}


def _no_fluid(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    return {"material.kappa": math.inf, "load.fluid_source": None}


def _species(name: str, initial: str, reaction: str, supply: float | None = None) -> Callable:
    """Return the feature of one species, whose `reaction` has the rate k."""

    def feature(draft: Draft, end: str, units: Units) -> dict[str, Any]:
        (L, _, T), n = units, draft.numbers
        own = {"initial": initial.replace("L", str(L)), "diffusion": n["diffusion"] * L**2 / T}
        changes = {f"species.{name}": own | {"reaction": reaction}}
        changes["parameters.k"] = n["reaction"] / T
        return changes | ({f"boundary.{end}.species.{name}": supply} if supply else {})

    return feature


def _dye(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    dye = _species("dye", "1 + x / L", "0")(draft, end, units)["species.dye"]
    return {"species.dye": dye | {"drift": 1}}


def _drag(draft: Draft, end: str, units: Units) -> dict[str, Any]:
    (L, S, T), d = units, draft.layout.dimension
    drag = draft.numbers["delay"] * S * T / L**2
    return {"load.body_force": [f"-{drag} * w{axis}" for axis in "xyz"[:d]]}


FEATURES: dict[str, Callable[[Draft, str, Units], dict[str, Any]]] = {
    "region": _region,
    "layer": _layer,
    "compliance": _compliance,
    "fibres": _fibres,
    "dispersed fibres": _dispersed_fibres,
    "swelling": _swelling,
    "relaxation": _relaxation,
    "growth": _growth,
    "skin": _skin,
    "no fluid": _no_fluid,
    "drag": _drag,
    "oxygen": _species("oxygen", "1", "-k * oxygen / (0.05 + oxygen)", supply=1),
    "cells": _species("cells", "0.01 + 0.5 * x / L", "0.1 * k * cells * (1 - cells)"),
    "drug": _species("drug", "0", "k * (abs(course) - drug)"),
    "dye": _dye,
}
