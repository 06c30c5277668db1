# The Firedrake that ./run builds, and the PETSc release that it pins.
FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0
