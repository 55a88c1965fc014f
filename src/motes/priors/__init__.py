"""Priors, and the unconstrained scales on which their values are moved."""
