"""The solid laws and the boundary conditions, one class for each.

A class registers itself when it is defined, so the built-in ones are imported here.
"""

from . import flow_conditions, hyperelastic_laws, linear_law, mechanical_conditions  # noqa: F401
