"""The package's own terms, laws and conditions. Importing a class registers it."""

from . import (  # noqa: F401
    fibres,
    flow_conditions,
    hyperelastic_laws,
    linear_law,
    mechanical_conditions,
    relaxation,
    swelling,
)

# isort: off
# The history has the terms' columns in this order.
from .tools import term as _tools  # noqa: F401
from .species import term as _species  # noqa: F401
