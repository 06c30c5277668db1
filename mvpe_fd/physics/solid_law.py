"""What the rest of the code asks of a solid's constitutive law."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from ..case.quantities import SCALAR, Key
from . import lazy_ufl as ufl
from .elastic_moduli import Moduli
from .extensions import CORE_KEYS, check_new_keys, is_extension, register

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..fem.spaces import Symbols
    from .fields import Fields


LAWS: dict[str, type[SolidLaw]] = {}  # by name
DEFAULT_LAW = "linear"
# The names of what the solver adds to a law's values.
_ADDED_VALUES = ("values", "branches", "layers", "stiffer_by", "largest_kappa", "stress_at_rest")


class SolidLaw:
    """The constitutive law of the solid. To add one, write a subclass with a name and an energy.

    An instance holds the material's values as attributes: `self.mu`, `self.lambda_`, `self.alpha`
    and so on, and the law's own keys. They are UFL in the methods that take the `Fields` f. In the
    other methods they may also be NumPy arrays, with a value for each cell.

    Parameters
    ----------
    values : dict
        The material's values by key. The solver supplies them.

    Attributes
    ----------
    name : str
        The value of `material.law` that selects it.
    keys : dict
        A `Key` for each further key of [material] that it takes.
    internal_fields : dict
        The rank, 0, 1 or 2, of each further field in which it keeps its history. These fields
        have no unit and start at zero, and tensors are symmetric. See `update`.
    uses_moduli : bool
        False if it has no use for `mu` and `lambda`. It must then override `moduli`.
    is_linear : bool
        Whether the stress is linear in the strain. If not, Newton's method is damped.

    Examples
    --------
    >>> import ufl
    >>> class Quartic(mv.SolidLaw):
    ...     name = "quartic"
    ...     keys = {"c": mv.Key(default=1)}
    ...
    ...     def energy(self, f):
    ...         size = ufl.inner(f.strain, f.strain)
    ...         return self.mu * size + self.lambda_ / 2 * ufl.tr(f.strain) ** 2 + self.c * size**2
    >>> problem = mv.load_case("paper", {"material.law": "quartic", "material.c": 5})
    """

    name: ClassVar[str]
    keys: ClassVar[Mapping[str, Key]] = {}
    internal_fields: ClassVar[Mapping[str, int]] = {}
    uses_moduli: ClassVar[bool] = True
    is_linear: ClassVar[bool] = False

    def __init_subclass__(cls, is_base: bool = False) -> None:
        if is_base:
            return
        if not isinstance(vars(cls).get("name"), str):
            raise TypeError(f'{cls.__name__} needs a name of its own, as in name = "mine".')
        if cls.energy is SolidLaw.energy:
            raise TypeError(f"{cls.__name__} needs a method energy(self, f).")
        if is_extension(cls):
            check_new_keys(cls, SCALAR, taken=[*CORE_KEYS, *dir(cls), *_ADDED_VALUES])
        register(LAWS, cls.name, cls)

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values = values
        self.lambda_ = values["lambda"]

    def __getattr__(self, key: str) -> Any:
        try:
            return vars(self)["values"][key]
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no key {key!r}.") from None

    def energy(self, f: Fields) -> Expr:
        """The strain energy W per current volume, as a function of `f.strain`."""
        raise NotImplementedError

    def stress(self, f: Fields) -> Expr:
        """The elastic Cauchy stress; by default ∂W/∂ε. Viscosity, fibres and loads are added."""
        strain = ufl.variable(f.strain)
        return ufl.sym(ufl.diff(self.energy(f.replace(strain=strain)), strain))

    def if_hyperelastic(self, yes: Any, no: Any) -> Any:
        """Choose by the kind of law: a `Hyperelastic` one, or one in a strain with a rate law."""
        return no

    def strain_source(self, f: Fields) -> Expr:
        """S in the strain's evolution, D(Jε)/Dt = J S. By default it is the paper's rate law."""
        strain, D, W = f.strain, f.strain_rate, f.spin
        rotation = W * strain - strain * W
        return rotation + (1 - ufl.tr(strain)) * D + ufl.tr(D) * strain - f.growth

    def update(self, f: Fields, dt: Expr) -> Symbols:
        """The internal fields after a backward Euler step of length `dt`, by name.

        `f.internal` holds them before the step, and the rest of `f` is the state after it.
        BDF2 uses the same formula, from an extrapolated start.
        """
        return {}

    def moduli(self) -> tuple[Any, Any]:
        """The Lamé moduli (μ, λ) of the drained solid at small strain."""
        return self.mu, self.lambda_

    def relaxing_moduli(self) -> list[tuple[Any, Any, Any]]:
        """(μ, λ, rate of relaxation) of each Maxwell branch that acts beside `moduli`.

        The stabilisation takes the law to be these springs.
        """
        return []

    def requirements(self, dimension: int) -> Iterator[tuple[str, Any, str]]:
        """Yield (key, whether it is met in each cell, what is wrong if not) for each condition."""
        mu, lambda_ = self.moduli()
        bulk = f"the bulk modulus lambda + 2 mu/{dimension} is negative"
        yield "lambda", dimension * lambda_ + 2 * mu >= 0, bulk
        mu, lambda_ = step_moduli(self, 0)
        resistance = mu + self.mu1 if dimension > 1 else mu + self.mu1 + lambda_ + self.mu2
        yield "mu", resistance > 0, "mu and mu1 are both zero, so nothing resists deformation"


def elastic_moduli(solid: SolidLaw) -> Moduli:
    return Moduli(*solid.moduli())


def springs(solid: SolidLaw) -> list[tuple[Moduli, Any]]:
    """Return the moduli of the solid and of each branch, with the rate at which each relaxes.

    The law's own `relaxing_moduli` come before the branches of [relaxation].
    """
    factor = solid.values.get("stiffer_by", 1)
    tables = [(mu, lambda_, solid.alpha + r) for mu, lambda_, r in solid.values.get("branches", ())]
    return [
        (Moduli(factor * mu, factor * lambda_), rate)
        for mu, lambda_, rate in [(*solid.moduli(), solid.alpha), *solid.relaxing_moduli(), *tables]
    ]


def law_of_branches(law: type[SolidLaw]) -> type[SolidLaw]:
    """Return the law itself if μ and λ set its stiffness, or else the simplest of its kind."""
    if law.uses_moduli and law.moduli is SolidLaw.moduli and not law.internal_fields:
        return law
    return LAWS["neo-hookean" if is_hyperelastic(law) else DEFAULT_LAW]


def is_hyperelastic(law: type[SolidLaw]) -> bool:
    return law.if_hyperelastic is not SolidLaw.if_hyperelastic


def with_values(solid: SolidLaw, **changes: Any) -> SolidLaw:
    return type(solid)({**solid.values, **changes})


def step_moduli(solid: SolidLaw, dt: Any) -> Moduli:
    """Return the moduli that an implicit step meets: what relaxation leaves of each spring."""
    return Moduli(
        sum(moduli.mu / (1 + rate * dt) for moduli, rate in springs(solid)),
        sum(moduli.lambda_ / (1 + rate * dt) for moduli, rate in springs(solid)),
    )


def viscosity(solid: SolidLaw) -> Any:
    """μ1 + μ2, the viscosity in confined compression."""
    return solid.mu1 + solid.mu2


def effective_viscosity(solid: SolidLaw, dt: Any) -> Any:
    """μ_eff = μ1 + μ2 + Δt (2μ + λ): over one step, an elastic solid resists like a viscous one."""
    return viscosity(solid) + dt * step_moduli(solid, dt).confined


def retarded(solid: SolidLaw, time: Any) -> SolidLaw:
    """Return the solid with the extra viscosity that retards its elastic response by `time`."""
    mu, lambda_ = step_moduli(solid, 0)
    return with_values(solid, mu1=solid.mu1 + 2 * time * mu, mu2=solid.mu2 + time * lambda_)
