"""Filtering algorithms, and the verb that runs them."""
