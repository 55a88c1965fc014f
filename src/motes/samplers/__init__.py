"""Bayesian inference. Internal, but for `motes.temper`."""
