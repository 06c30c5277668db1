"""Derivatives of a run, by adjoints and tangents. docs/explanation/development.md derives them."""
