"""How regions overlay the material. It serves NumPy arrays and UFL expressions alike."""

from collections.abc import Callable, Mapping
from typing import Any


def young_and_poisson(mu: Any, lambda_: Any) -> tuple[Any, Any]:
    return mu * (3 * lambda_ + 2 * mu) / (lambda_ + mu), lambda_ / (2 * (lambda_ + mu))


def lame(young: Any, poisson: Any) -> dict[str, Any]:
    """The 3D relations, so that a 2D problem is in plane strain."""
    mu = young / (2 * (1 + poisson))
    return {"mu": mu, "lambda": 2 * mu * poisson / (1 - 2 * poisson)}


def overlay(
    below: Mapping[str, Any], above: Mapping[str, Any], choose: Callable[[Any, Any], Any]
) -> dict[str, Any]:
    """`choose(new, old)` for each value of `above`. A lone young or poisson keeps the other."""
    above = dict(above)
    if "young" in above and "poisson" in above:
        above |= lame(above.pop("young"), above.pop("poisson"))
    elif "young" in above or "poisson" in above:
        young, poisson = young_and_poisson(below["mu"], below["lambda"])
        above |= lame(above.pop("young", young), above.pop("poisson", poisson))
    changed = {name: choose(new, below[name]) for name, new in above.items() if name in below}
    return {**below, **above, **changed}


def effective_viscosity(material: Mapping[str, Any], dt: Any) -> Any:
    """μ_eff = μ1 + μ2 + Δt (2μ + λ)/(1 + αΔt): the stiffness that one implicit step meets."""
    elastic = (2 * material["mu"] + material["lambda"]) / (1 + material["alpha"] * dt)
    return material["mu1"] + material["mu2"] + dt * elastic
