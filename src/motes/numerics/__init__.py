"""Numerical kernels, each in the form that suits the platform. Internal."""
