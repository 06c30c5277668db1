"""The parts of a problem. Each class is a table of the case file, with the same keys."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, ClassVar, TypeAlias

# A number, an expression string, a UFL expression or Function, or a function (x, t) -> UFL.
# Vectors and matrices are lists of these, or one UFL value or function of that shape.
Value: TypeAlias = Any


class Section:
    """A table of the case file. It shows only the keys that are set.

    `settings` are its keys that select something, and hold no quantity. That of a term knows the
    name of its `table`.
    """

    settings: ClassVar[tuple[str, ...]] = ("where", "region", "law")
    table: ClassVar[str] = ""

    def __repr__(self) -> str:
        entries = [f"{name}={value!r}" for name, value in vars(self).items() if value is not None]
        return f"{type(self).__name__}({', '.join(entries)})"


@dataclass(frozen=True, repr=False)
class Box(Section):
    """An interval, rectangle or box of simplices, with a corner at the origin.

    Parameters
    ----------
    cells, size : list
        The number of cells and the length along each of 1, 2 or 3 axes. Lengths default to 1.
    axisymmetric, scale, refine, conform
        As for `MeshFile`.
    grading : list
        Along each axis, the last cell's length over the first's. The lengths between change by a
        constant factor.

    Examples
    --------
    >>> strip = mv.Box([40, 10], size=[4, 1])
    """

    cells: Sequence[int]
    size: Sequence[float] | None = None
    axisymmetric: bool | None = None
    scale: float | None = None
    refine: int | None = None
    grading: Sequence[float] | None = None
    conform: bool | None = None


@dataclass(frozen=True, repr=False)
class MeshFile(Section):
    """A mesh in a file of Gmsh, Abaqus, FEBio, VTK or another program.

    Parameters
    ----------
    file : path
    axisymmetric : bool
        Whether a 2D mesh is the section of a body of revolution, with x the radius.
    scale : float
        A factor for the coordinates.
    refine : int
        How often every edge is halved.
    merge : bool
        Whether to join parts that touch but share no nodes. Such a mesh must state it.
    curved : bool
        Whether curved cells are split at their mid-side nodes, which is the default. If not, they
        are read by their corners.
    conform : bool
        Whether to move the nearest vertices onto the edge of each region's `where`.

    Examples
    --------
    >>> in_metres = mv.MeshFile("skin.msh", scale=1e-3)
    """

    file: str | PathLike[str]
    axisymmetric: bool | None = None
    scale: float | None = None
    refine: int | None = None
    merge: bool | None = None
    curved: bool | None = None
    conform: bool | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Material(Section):
    """The properties of the tissue.

    One that states a stiffness, here or in a region, must give two moduli and `kappa`. It has no
    density, viscosity or remodelling unless it states them. A material that states no
    stiffness is the paper's tissue.

    Parameters
    ----------
    rho : value
        The density. Zero makes the problem quasi-static.
    mu, lambda_, young, poisson : value
        The Lamé moduli of the drained solid, or else its Young's modulus and Poisson's ratio.
    mu1, mu2 : value
        The viscosities.
    kappa : value or matrix
        The permeability over the fluid's viscosity. A matrix turns with the tissue. With
        `math.inf` the fluid plays no part, and the pressure is zero.
    alpha : value
        The rate at which elastic strain becomes permanent.
    solid_fraction : value
        The solid's share of the unstressed volume. With it, a run stops if its pores close.
    law : str
        "linear", the paper's; "neo-hookean", "holmes-mow", "ogden" or "ehlers-eipper" for large
        strains; or the name of a `SolidLaw` of your own. Without a law, your own stiffness is
        linear, up to 15% strain.
    stiffening, exponent : value
        The β of "holmes-mow", and the a of "ogden".
    energy : str or function of `Fields`
        A strain energy in I1, I2, Je and stretch_sum(a), in place of a law and its moduli.
    extra : dict
        The values of the keys that a law of your own declares.

    Examples
    --------
    >>> gel = mv.Material(young=5e3, poisson=0.3, kappa=1e-12)
    """

    rho: Value = None
    mu: Value = None
    lambda_: Value = None
    young: Value = None
    poisson: Value = None
    mu1: Value = None
    mu2: Value = None
    kappa: Value = None
    alpha: Value = None
    solid_fraction: Value = None
    law: str | None = None
    stiffening: Value = None
    exponent: Value = None
    energy: Value = None
    extra: Mapping[str, Value] | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Load(Section):
    """The sources that act within the tissue, all zero by default.

    Parameters
    ----------
    body_force, fluid_source : value
        The force, and the fluid that is added in unit time, per current volume.
    active_stress : value
        An isotropic stress. A positive one contracts the tissue.
    growth : value or matrix
        The rate of growth. A positive one expands the tissue.

    Examples
    --------
    >>> shaken = mv.Load(body_force=[0, "sin(2*pi*t)"])
    """

    body_force: Value = None
    fluid_source: Value = None
    active_stress: Value = None
    growth: Value = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Region(Material, Load):
    """A part of the tissue in which some keys of `Material` and `Load` have other values.

    Parameters
    ----------
    where : str
        A condition on the cells' centres. Without it, the region is the mesh's group of its name.
    species : dict
        For each species, a `Species` with the terms to replace.
    beta : value
        Replaces a value of `Method.beta`.

    Examples
    --------
    >>> scar = mv.Region(where="x < 0.2", young=3e4, active_stress=100)
    """

    where: str | None = None
    species: Mapping[str, Section] | None = None
    beta: Value = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Boundary(Section):
    """The conditions on one side. A side without any is free of load, and sealed.

    Parameters
    ----------
    where : str
        A condition on the facets' centres. Without it, the side is the mesh's group of its name.
    velocity, velocity_x, velocity_y, velocity_z : vector or value
        A prescribed velocity, or one of its components.
    displacement, displacement_x, displacement_y, displacement_z : vector or value
        A prescribed displacement, or one of its components.
    traction, normal_traction : vector or value
        A force per current area, or one along the current normal.
    pressure, inflow : value
        The pressure of the fluid outside, or the volume that enters per current area and time.
    species, species_inflow : dict
        For each species, its value on the side, or the amount that enters. Without either, one that
        drifts leaves with the fluid.
    extra : dict
        The values of the keys that a `BoundaryCondition` of your own declares.

    Examples
    --------
    >>> porous_piston = mv.Boundary(normal_traction=-0.1, pressure=0)
    """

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
    extra: Mapping[str, Value] | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Measure(Section):
    """A column of your own in the history, taken on the deformed tissue.

    Parameters
    ----------
    integral, mean, min, max : str
        Give one of these: the expression to take it of.
    torque : "x", "y", "z" or vector
        In place of those: the axis, through the origin, about which to take the moment of the
        forces on a side.
    over : str
        A region or a side; by default the whole body.

    Examples
    --------
    >>> swelling = mv.Measure(mean="J", over="tumour")
    """

    integral: str | None = None
    mean: str | None = None
    min: str | None = None
    max: str | None = None
    torque: str | Sequence[float] | None = None
    over: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Experiment(Section):
    """A file of measurements to fit.

    Parameters
    ----------
    file : path
    columns : dict
        For `t` and each history column, its heading in the file. In place of a heading, give a
        dict with `heading` and any of `factor`, `offset` and `sd`.
    set, remove : dict, list
        The dotted keys by which this experiment differs from the problem, and those that it lacks.
    stage : str
        The stage that was measured. `t` then counts from its start. An oscillation has `frequency`.
    against : str
        A column to take the place of `t`. It must rise, or fall, throughout the stage.
    sheet : str or int
        The worksheet to read, if several hold the columns.
    block : int, list or "all"
        The blocks of rows to read, if the file holds several tests.

    Examples
    --------
    >>> test = mv.Experiment(file="ramp.csv", columns={"t": "Time, s", "force.top.y": "Load, N"})
    """

    file: str | PathLike[str]
    columns: Mapping[str, Any] | None = None
    set: Mapping[str, Any] | None = None
    sheet: str | int | None = None
    block: int | Sequence[int] | str | None = None
    remove: Sequence[str] | None = None
    stage: str | None = None
    against: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Stage(Section):
    """One part of a protocol. It starts from the state in which the stage before it has ended.

    Parameters
    ----------
    kind : "transient", "equilibrium" or "oscillation"
        In an equilibrium the flow is steady and the viscous stress gone, while growth and species
        follow the clock. An oscillation is a small one about the state, which it leaves as it is.
    duration : float or str
        A number, or an expression of parameters. An equilibrium needs none.
    set, remove : dict, list
        Values by dotted key, and the tables or keys to take out first. Both stay for later stages.
        A displacement and `stage_time` both count from the start of the stage.
    frequencies, drive : list, str
        For an oscillation: its cycles per unit of time, and the key whose number it varies.

    Examples
    --------
    >>> hold = mv.Stage(duration=100, set={"tools.platen.displacement": 0})
    """

    kind: str = "transient"
    duration: float | str | None = None
    set: Mapping[str, Any] | None = None
    remove: Sequence[str] | None = None
    frequencies: Sequence[float] | None = None
    drive: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Initial(Section):
    """The state at t = 0.

    Parameters
    ----------
    velocity, strain, pressure : vector, value or matrix, value
        Each is zero if it is left out.

    Examples
    --------
    >>> prestretched = mv.Initial(strain=0.05)
    """

    velocity: Value = None
    strain: Value = None
    pressure: Value = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Time(Section):
    """The time steps, from t = 0.

    Parameters
    ----------
    step, end : float
        The length of a step, and the end time. With stages, their durations give the end.
    order : int
        1 for backward Euler, or 2 for BDF2. The default is 2 with a tolerance, and otherwise 1.
    tolerance : float
        Makes the steps adapt to about this relative error. `step` is then only the first. If
        neither is given, the tolerance is 1e-3.
    stops : list
        Times on which a step must end.
    estimate : bool
        Whether to estimate the error that the steps leave in the history, which adds about half to
        the cost. Without it, the `tolerance` limits each step's error, but not their sum.

    Examples
    --------
    >>> adaptive = mv.Time(end=10, tolerance=1e-2)
    """

    step: float | None = None
    end: float = None  # type: ignore[assignment]  # the problem of each stage has one
    order: int | None = None
    tolerance: float | None = None
    stops: Sequence[float] | None = None
    estimate: bool = True


@dataclass(frozen=True, kw_only=True, repr=False)
class Output(Section):
    """When the fields are written for ParaView, beside the start and the end.

    Parameters
    ----------
    every, times : float, list
        The time between frames, and single times. Without either, every step is written.
    smooth : bool
        Whether the files also get the stress and the volume ratio at the vertices.

    Examples
    --------
    >>> weekly = mv.Output(every=7)
    """

    every: float | None = None
    times: Sequence[float] | None = None
    smooth: bool | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Units(Section):
    """Labels for pictures and reports. Nothing is converted.

    Parameters
    ----------
    length, time, stress : str

    Examples
    --------
    >>> units = mv.Units(length="mm", time="s", stress="MPa")
    """

    length: str | None = None
    time: str | None = None
    stress: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Method(Section):
    """The discretisation and the solver.

    Parameters
    ----------
    strain : "DG0" or "P1"
        The element of the strain.
    beta : "auto", "paper" or a value
        The stabilisation of the pressure. A value may vary in space.
    solver : "auto", "direct" or "iterative"
    tolerance : float
        The relative tolerance of Newton's method.
    petsc : dict
        PETSc options, which replace the solver's own.
    degree : int
        Of the velocity. The default is 2, and 1 in 1D, with P1 strain or with another `beta`.
    drain : "weak" or "strong"
        A weak drain lets fluid out no faster than κ allows, and lets the pressure jump between
        regions. It is the default with beta = "auto".
    stiffness : "tangent" or "moduli"
        The stiffness in the stabilisation and in the contact's penalty: the derivative of the whole
        stress, or, as in release 0.3, the moduli of the solid and its fibres.
    steps : "corrected" or "plain"
        Corrected fixed steps end on the switches of the loads, take a large strain in parts, and
        integrate a constant growth exactly. They are the default with beta = "auto".
    buckling : "follow" or "ignore"
        Whether a tissue that turns unstable goes on to its buckled shape, or stays as it is,
        unchecked.

    Examples
    --------
    >>> cheap_on_a_fine_mesh = mv.Method(degree=1)
    """

    strain: str = "DG0"
    beta: Value = "auto"
    solver: str = "auto"
    tolerance: float | None = None
    petsc: Mapping[str, Any] = field(default_factory=dict)
    degree: int | None = None
    drain: str | None = None
    stiffness: str = "tangent"
    steps: str | None = None
    buckling: str = "follow"


@dataclass(frozen=True, kw_only=True, repr=False)
class Laws(Section):
    """Functions that replace single laws of `mvpe_fd.laws`.

    Parameters
    ----------
    stress, growth, permeability : function of `Fields`
        Each returns a UFL scalar or matrix.

    Examples
    --------
    >>> closing_pores = mv.Laws(permeability=lambda f: f.material.kappa * f.volume_ratio**4)
    """

    stress: Callable[[Any], Any] | None = None
    growth: Callable[[Any], Any] | None = None
    permeability: Callable[[Any], Any] | None = None


def order_of(time: Time) -> int:
    return time.order or (2 if time.tolerance else 1)


def degree_of(method: Method) -> int:
    """Return the degree of a problem's method, in which the default has been filled in."""
    assert method.degree
    return int(method.degree)
