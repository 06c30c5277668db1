"""Rigid platens and indenters."""
