"""Measured data, for fits."""
