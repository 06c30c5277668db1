"""Time stepping, with fixed steps or with steps that adapt to a tolerance."""
