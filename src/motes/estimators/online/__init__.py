"""Estimators that update the parameters at every time step, in one pass."""
