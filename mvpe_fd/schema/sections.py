"""The parts of a problem. Each class is a table of the case file, with the same keys."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, TypeAlias

# A number, an expression string, a UFL expression or Function, or a function (x, t) -> UFL.
# Vectors and matrices are lists of these, or one UFL value or function of that shape.
Value: TypeAlias = Any


@dataclass(frozen=True)
class Box:
    """An interval, rectangle or box of simplices, with a corner at the origin.

    In an `axisymmetric` 2D mesh, x is the radius and y the axis.
    """

    cells: Sequence[int]
    size: Sequence[float] | None = None
    axisymmetric: bool | None = None
    scale: float | None = None
    refine: int | None = None


@dataclass(frozen=True)
class MeshFile:
    """A mesh in a file. `scale` multiplies its coordinates, and `refine` halves its edges."""

    file: str | PathLike[str]
    axisymmetric: bool | None = None
    scale: float | None = None
    refine: int | None = None


@dataclass(frozen=True, kw_only=True)
class Material:
    """None means the default. `young` and `poisson` may replace `mu` and `lambda_`."""

    rho: Value = None
    mu: Value = None
    lambda_: Value = None
    young: Value = None
    poisson: Value = None
    mu1: Value = None
    mu2: Value = None
    kappa: Value = None
    alpha: Value = None


@dataclass(frozen=True, kw_only=True)
class Load:
    """Sources per current volume. Positive active stress contracts; positive growth expands."""

    body_force: Value = None
    fluid_source: Value = None
    active_stress: Value = None
    growth: Value = None


@dataclass(frozen=True, kw_only=True)
class Species:
    """An amount z per current volume: Dz/Dt + z div w = div(D ∇z − z Σ χ ∇c − a z q) + R.

    D is `diffusion`, R `reaction` and a `drift`. `taxis` holds χ for each species c that attracts
    it. Each of these may also be a function of the `Fields` alone. All are zero by default.
    """

    initial: Value = None
    diffusion: Value = None
    reaction: Value = None
    taxis: Mapping[str, Value] | None = None
    drift: Value = None


@dataclass(frozen=True, kw_only=True)
class Region(Material, Load):
    """Values that hold in a cell group of the mesh, or in the cells that `where` selects."""

    where: str | None = None
    species: Mapping[str, Species] | None = None


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """Conditions on a side, a facet group, or the boundary facets that `where` selects."""

    where: str | None = None
    velocity: Value = None
    velocity_x: Value = None
    velocity_y: Value = None
    velocity_z: Value = None
    displacement: Value = None
    displacement_x: Value = None
    displacement_y: Value = None
    displacement_z: Value = None
    traction: Value = None
    normal_traction: Value = None
    pressure: Value = None
    inflow: Value = None
    species: Mapping[str, Value] | None = None
    species_inflow: Mapping[str, Value] | None = None


@dataclass(frozen=True, kw_only=True)
class Fibres:
    """They bear only tension: σ gains `modulus` × max(0, a·εa) a⊗a, with a along F `direction`."""

    direction: Value
    modulus: Value
    region: str | None = None


@dataclass(frozen=True, kw_only=True)
class Measure:
    """A history column: one of these of an expression, `over` a region or a side, as deformed."""

    integral: str | None = None
    mean: str | None = None
    min: str | None = None
    max: str | None = None
    over: str | None = None


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """Measurements to fit. `set` holds the keys by which its problem differs.

    `columns` maps `t` and history columns to the file's headings, or to tables with a `heading`
    and any of `factor`, `offset` and `sd`.
    """

    file: str | PathLike[str]
    columns: Mapping[str, Any] | None = None
    set: Mapping[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Initial:
    """The state at t = 0; zero where not given."""

    velocity: Value = None
    strain: Value = None
    pressure: Value = None


@dataclass(frozen=True, kw_only=True)
class Time:
    """Steps from t = 0 to `end`, which also end on the `stops`.

    They have the length `step`. With a `tolerance` they adapt, and `step` is only the first. The
    `order` is 1 by default, or 2 with a tolerance. The methods describe equal steps without stops.
    """

    step: float | None = None
    end: float
    order: int | None = None
    tolerance: float | None = None
    stops: Sequence[float] | None = None

    @property
    def whole_steps(self) -> int:
        return math.floor(self.end / self._step * (1 + 1e-12))

    @property
    def steps(self) -> int:
        return math.ceil(self.end / self._step * (1 - 1e-12))

    def at(self, index: int) -> float:
        """The time after `index` steps, rounded so that 3 × 0.1 passes a test t <= 0.3."""
        return float(self.end) if index >= self.steps else float(f"{index * self._step:.15g}")

    def length(self, index: int) -> float:
        """The length of the step that ends at `at(index)`."""
        return self._step if index <= self.whole_steps else self.end - self.at(index - 1)

    @property
    def _step(self) -> float:
        """Steps that adapt from no given length are judged beforehand as a hundred."""
        return float(self.step or self.end / 100)


@dataclass(frozen=True, kw_only=True)
class Output:
    """The ParaView series has the start, the end, and these moments; by default every step."""

    every: float | None = None
    times: Sequence[float] | None = None


@dataclass(frozen=True, kw_only=True)
class Units:
    """Labels for pictures and reports. Nothing is converted."""

    length: str | None = None
    time: str | None = None
    stress: str | None = None


@dataclass(frozen=True, kw_only=True)
class Method:
    """The discretisation and the solver. `petsc` overrides single PETSc options.

    At `degree` 2 the velocity is quadratic, and the strain linear in each cell.
    """

    strain: str = "DG0"
    beta: float | str = "auto"
    solver: str = "auto"
    tolerance: float | None = None
    petsc: Mapping[str, Any] = field(default_factory=dict)
    degree: int | None = None


@dataclass(frozen=True, kw_only=True)
class Laws:
    """Functions from `Fields` to UFL that replace those of `mvpe_fd.laws`."""

    stress: Callable[[Any], Any] | None = None
    growth: Callable[[Any], Any] | None = None
    permeability: Callable[[Any], Any] | None = None


def order_of(time: Time) -> int:
    return time.order or (2 if time.tolerance else 1)
